function mpc = five_bus
%FIVE_BUS  A made-up case with every kind of branch that is easy to convert wrongly.
mpc.version = '2';
% mpc.baseMVA = 10;
mpc.baseMVA = 100;

%	bus_i	type	Pd	Qd	Gs	Bs	area	Vm	Va	baseKV	zone	Vmax	Vmin
mpc.bus = [
	1	3	0	0	0	0	1	1	0	220	1	1.1	0.9;
	2	2	20	5	0	0	1	1	0	220	1	1.1	0.9;
	3	1	45	15	0	4	1	1	0	110	1	1.1	0.9;
	4	1	40	5	0	0	1	1	0	110	1	1.1	0.9;
	10	1	12	3	1	0	1	1	0	20	1	1.1	0.9;
];

%	bus	Pg	Qg	Qmax	Qmin	Vg	mBase	status	Pmax	Pmin
mpc.gen = [
	1	0	0	300	-300	1.03	100	1	250	0;
	2	10	0	50	-50	0.98	100	0	50	0;	% off, and listed first
	2	40	0	Inf	-Inf	1.02	100	1	80	10;
];

%	fbus	tbus	r	x	b	rateA	rateB	rateC	ratio	angle	status
mpc.branch = [
	1	2	0.02	0.06	0.06	150	0	0	0	0	1;
	1	3	0.004	0.12	0.02	120	0	0	0.97	0	1;	% capacitive charging
	4	2	0.004	0.15	0	120	0	0	1.04	3	1;	% tap on the low side
	3	4	0.03	0.09	0.02	0	0	0	0	0	1;
	4	10	0.01	0.3	0	40	0	0	0	0	1;	% two voltages, no tap
	3	10	0.01	0.3	0.01	40	0	0	0	0	0;	% out of service
];
