title: Online Feedback Optimization with Momentum
author: The mofo contributors
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [.venv, .venv-bench, .pytest_cache]

# `make book` runs the chapters itself, several at a time, before Sphinx starts.
execute:
  execute_notebooks: "off"
  stderr_output: warn

parse:
  myst_enable_extensions: [amsmath, colon_fence, deflist, dollarmath]

# `make book` takes the address from MOFO_REPOSITORY_URL, and then shows the launch button.
repository:
  url: ""
  branch: main
launch_buttons:
  notebook_interface: jupyterlab
  binderhub_url: ""
  colab_url: ""

bibtex_bibfiles: [book/references.bib]

latex:
  latex_engine: xelatex
  use_jupyterbook_latex: false
  latex_documents:
    targetname: mofo.tex

sphinx:
  extra_extensions: [sphinx.ext.autodoc, sphinx.ext.napoleon]
  local_extensions:
    anchors: book/_ext
    api_links: book/_ext
    chapters: book/_ext
    citations: book/_ext
    downloads: book/_ext
    narrow_figures: book/_ext
    labs: book/_ext
    offline: book/_ext
    print_parts: book/_ext
    print_tables: book/_ext
    searching: book/_ext
    speed: book/_ext
    thumbnails: book/_ext
  recursive_update: true
  config:
    language: en
    smartquotes_action: qe # no dashes: SimBench codes hold double hyphens
    html_static_path: [book/_static]
    html_css_files: [book.css]
    html_js_files:
      - [formulas.js, {defer: defer, priority: 400}] # before MathJax
      - sidebar.js
      - tables.js
    copybutton_prompt_text: '>>> |\.\.\.(?: |$)'
    copybutton_prompt_is_regexp: true
    html_use_index: false
    html_theme_options:
      navbar_persistent: [] # or the theme shows two search boxes and a dead menu button
    myst_heading_anchors: 3
    nb_render_markdown_format: myst
    nb_code_prompt_show: Show the code
    nb_code_prompt_hide: Hide the code
    bibtex_default_style: plain
    bibtex_reference_style: author_year
    autodoc_member_order: bysource
    autodoc_typehints: none
    autodoc_preserve_defaults: true
    napoleon_attr_annotations: false
    napoleon_custom_sections: [[Attributes, params_style]] # which lets names share an entry
    napoleon_use_param: false
    default_role: literal
    latex_domain_indices: false
    latex_elements:
      papersize: a4paper
      extraclassoptions: openany,oneside
      figure_align: H
      makeindex: ""
      printindex: ""
      sphinxsetup: verbatimforcewraps
      fvset: '\fvset{fontsize=\footnotesize}'
      preamble: |
        \setmonofont{DejaVu Sans Mono}[Scale=0.85]
        % The entries follow on the bibliography's own page, with no second heading.
        \renewenvironment{sphinxthebibliography}[1]
          {\renewcommand{\chapter}[2]{}\begin{thebibliography}{#1}}{\end{thebibliography}}
        \emergencystretch=3em
      tableofcontents: '\renewcommand{\contentsname}{Contents}\sphinxtableofcontents'
