# Each instruction set's flags reach its own objects only, so one build runs on any CPU.
code_paths = {'portable': []}
if host_machine.cpu_family() == 'x86_64'
  code_paths += {
    'avx2': ['-mavx2', '-mpopcnt'],
    'avx512': ['-mavx512f', '-mavx512dq', '-mpopcnt'],
  }
elif host_machine.cpu_family() == 'aarch64'
  code_paths += {'neon': []}
endif

# A fused multiply-add would round differently from the error bounds in the comments.
common_args = ['-ffp-contract=off']
# A call may take 128 KB of stack. The largest frame, of about 60 KB, holds the short vectors' data.
common_args += '-Wframe-larger-than=73728'

# A target with these options takes -O2 in place of -O3, and compiles sooner.
at_most_o2 = get_option('optimization') == '3' ? ['optimization=2'] : []

headers = include_directories('include', '.')
in_each_type = [
  'operators/entmax.c', 'operators/kernel.c', 'operators/short_vectors.c', 'runtime/loops.c',
  'step/step.c',
]
polyhedron = files(
  'polyhedron/dense.c', 'polyhedron/dual.c', 'polyhedron/emptiness.c', 'polyhedron/face.c',
  'polyhedron/interior.c', 'polyhedron/kernel.c', 'polyhedron/matrix.c', 'polyhedron/newton.c',
)
in_doubles = polyhedron + files('active_set/loops.c')
sources = {'32': in_each_type, '64': in_each_type + in_doubles, '128': ['operators/kernel.c']}
kernels = []
foreach isa, flags : code_paths
  foreach bits : isa == 'portable' ? ['32', '64', '128'] : ['32', '64']
    suffix = '@0@_@1@'.format(isa, bits)
    # Long doubles only follow an overflow, and the portable path is not chosen if a vector path
    # can run. So both give up some speed, and compile sooner.
    is_fallback = bits == '128' or (isa == 'portable' and code_paths.keys().length() > 1)
    path_args = common_args + flags + [
      '-DIS_FALLBACK=@0@'.format(is_fallback.to_int()),
      '-DDISFOM_BITS=' + bits,
      '-DDISFOM_PATH=' + suffix,
      '-DDISFOM_KERNEL=disfom_kernel_' + suffix,
      '-DDISFOM_SHORT_VECTORS=disfom_short_vectors_' + suffix,
      '-DDISFOM_PLAIN_VECTOR=disfom_plain_vector_' + suffix,
      '-DDISFOM_LOOPS=disfom_loops_' + suffix,
      '-DDISFOM_POLYHEDRON=disfom_polyhedron_' + isa,
      '-DQP_LOOPS=qp_loops_' + isa,
      '-DDISFOM_VECTOR_HEADER="@0@.h"'.format(isa),
    ]
    kernels += static_library(
      suffix, sources[bits],
      c_args: path_args,
      gnu_symbol_visibility: 'hidden',
      include_directories: headers,
      override_options: is_fallback ? at_most_o2 : [],
    )
    if bits != '128'  # These loops are specialised by hand, and gain nothing from -O3.
      kernels += static_library(
        'layers_' + suffix, 'layers/passes.c',
        c_args: path_args,
        gnu_symbol_visibility: 'hidden',
        include_directories: headers,
        override_options: at_most_o2,
      )
    endif
  endforeach
endforeach

# Its long loops are among the kernels, so the rest gains nothing from -O3.
active_set = static_library(
  'active_set',
  'active_set/basis.c', 'active_set/face.c', 'active_set/factor.c', 'active_set/matrix.c',
  'active_set/paths.c', 'active_set/pivot.c', 'active_set/rounds.c', 'active_set/variables.c',
  c_args: common_args + '-fno-math-errno',
  gnu_symbol_visibility: 'hidden',
  include_directories: headers,
  override_options: at_most_o2,
)

system_deps = [dependency('threads'), meson.get_compiler('c').find_library('m', required: false)]
private_library = static_library(
  'disfom_private',
  'runtime/batch.c', 'runtime/checked.c', 'runtime/dispatch.c', 'runtime/platform.c',
  'runtime/choice.c', 'runtime/threads.c', 'polyhedron/ordering.c', 'polyhedron/sparse.c',
  'composite/l2_search.c', 'composite/simplex_in_ball.c', 'composite/step.c', 'composite/widen.c',
  'layers/blocks.c',
  c_args: common_args,
  dependencies: system_deps,
  gnu_symbol_visibility: 'hidden',
  include_directories: headers,
  link_whole: kernels + active_set,
)
disfom_dep = declare_dependency(
  link_with: private_library,
  dependencies: system_deps,
  include_directories: headers,
)
public_header = files('include/disfom.h')
public_source = files('runtime/public.c')

# Only the functions of public.c are visible. The header never changes in a way that would break a
# compiled program, so the soversion stays.
if get_option('target') == 'library'
  public_library = library(
    'disfom', public_source,
    dependencies: system_deps,
    include_directories: headers,
    install: true,
    link_whole: private_library,
    soversion: '1',
  )
  install_headers(public_header)
  import('pkgconfig').generate(public_library, description: 'Exact l1 proximal steps')
endif
