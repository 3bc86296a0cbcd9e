executable('driver', 'driver.c', 'check.c', dependencies: disfom_dep)
if get_option('target') == 'fuzzer'
  executable('fuzz', 'fuzz.c', 'check.c', dependencies: disfom_dep, link_args: '-fsanitize=fuzzer')
endif
