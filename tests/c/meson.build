checks = ['check.c', 'check_groups.c', 'check_loops.c', 'check_polyhedron.c']
executable('driver', 'driver.c', checks, dependencies: disfom_dep)
if get_option('target') == 'fuzzer'
  executable('fuzz', 'fuzz.c', checks, dependencies: disfom_dep, link_args: '-fsanitize=fuzzer')
endif
