project(
  'disfom', 'c',
  version: '0.2.0',
  license: 'MIT',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=c11'],
)

subdir('csrc')
if get_option('target') != 'python'
  subdir('tests/c')
  subdir_done()
endif

add_languages('cython', native: false)
py = import('python').find_installation(pure: false)
numpy_include = run_command(
  py, '-c', 'import numpy; print(numpy.get_include())', check: true,
).stdout().strip()

numpy_args = ['-I' + numpy_include, '-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION']
compiled = []
foreach folder, names : {'': ['_prox'], '_base': ['arguments', 'layout'], '_subproblem': ['solve']}
  foreach name : names
    py.extension_module(
      name, 'src/disfom' / folder / name + '.pyx',
      c_args: numpy_args,
      dependencies: name == '_prox' ? disfom_dep : [],
      install: true,
      subdir: 'disfom' / folder,
    )
    compiled += [folder / name + '.pyx', folder / name + '.pxd']
  endforeach
endforeach

caches = []
foreach folder : ['.', '_base', '_optimize', '_sets', '_subproblem', '_subproblem/polyhedral', 'problems', 'torch']
  caches += folder / '__pycache__'
endforeach
install_subdir(
  'src/disfom',
  install_dir: py.get_install_dir(),
  exclude_files: compiled + ['_disfom.pxd'],
  exclude_directories: caches,
  install_tag: 'python-runtime',
)
