cimport numpy as cnp

cpdef plain_number(value)
cpdef cnp.ndarray working_array(value, str name)
cpdef amounts(value, str name, double most=*, double least=*)
cpdef size_t thread_count(workers) except 0
