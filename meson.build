project(
  'disfom', 'c',
  version: '0.5.0',
  license: 'MIT',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'b_ndebug=if-release', 'c_std=c11'],
)

subdir('csrc')
if get_option('target') in ['driver', 'fuzzer']
  subdir('tests/c')
endif
if get_option('target') != 'python'
  subdir_done()
endif

add_languages('cython', native: false)
py = import('python').find_installation(pure: false)
numpy_include = run_command(
  py, '-c', 'import numpy; print(numpy.get_include())', check: true,
).stdout().strip()

numpy_args = ['-I' + numpy_include, '-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION']
# The kernels keep no state, and a set's caches are dicts whose entries are computed whole and are
# the same whoever computes them.
cython_args = []
if meson.get_compiler('cython').version().version_compare('>=3.1')
  cython_args += '-Xfreethreading_compatible=True'
endif
extensions = {
  '.': ['_prox', 'cython_prox'],
  '_checks': ['arguments'],
  '_linear': ['sparse_rows'],
  '_problem': ['counting', 'matrices'],
  '_solvers': ['solve'],
}
compiled = ['_c_library.pxd', '_adaptive/passes.pxi', '_solvers/step.pxi', '_solvers/polyhedral/binding.pxi']
compiled += ['_solvers/active_set.pxi', '_autodiff/passes.pxi']
foreach folder, names : extensions
  prefix = folder == '.' ? '' : folder + '/'
  foreach name : names
    py.extension_module(
      name, 'src/disfom' / prefix + name + '.pyx',
      c_args: numpy_args,
      cython_args: cython_args,
      # Only the compiled entry holds the C library. The others may read its headers.
      dependencies: name == '_prox' ? disfom_dep : disfom_dep.partial_dependency(includes: true),
      install: true,
      # This module is the slowest to compile, and its indexed loops gain nothing from -O3.
      override_options: name == 'sparse_rows' ? at_most_o2 : [],
      subdir: 'disfom' / prefix,
    )
    compiled += prefix + name + '.pyx'
    if name.startswith('_') or folder != '.'  # Other projects cimport a public module.
      compiled += prefix + name + '.pxd'
    endif
  endforeach
endforeach

py.install_sources(public_header, subdir: 'disfom/include')

caches = ['__pycache__']
foreach folder : [
  '_adaptive', '_autodiff', '_checks', '_compat', '_linear', '_optimize', '_problem', '_sets',
  '_array', '_operators', '_solvers', '_solvers/polyhedral', 'interop', 'jax', 'problems', 'torch',
  'torch/_layers', 'torch/_optim',
]
  caches += folder / '__pycache__'
endforeach
install_subdir(
  'src/disfom',
  install_dir: py.get_install_dir(),
  exclude_files: compiled,
  exclude_directories: caches,
  install_tag: 'python-runtime',
)
