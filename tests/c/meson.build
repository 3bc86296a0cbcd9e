checks = ['check.c', 'check_groups.c', 'check_loops.c', 'check_polyhedron.c', 'check_step.c']
checks += ['check_entmax.c', 'check_quadratic.c']
executable('driver', 'driver.c', checks, dependencies: disfom_dep)
if get_option('target') == 'fuzzer'
  executable('fuzz', 'fuzz.c', checks, dependencies: disfom_dep, link_args: '-fsanitize=fuzzer')
endif
if host_machine.system() == 'linux'
  executable(
    'public', 'public.c', public_source,
    dependencies: disfom_dep,
    link_args: ['-Wl,--wrap=malloc', '-Wl,--wrap=calloc'],
  )
endif
