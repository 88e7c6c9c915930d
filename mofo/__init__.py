from mofo.errors import InputError as InputError
