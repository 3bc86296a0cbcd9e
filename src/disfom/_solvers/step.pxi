# The binding of the step on a vector that lies in many arrays. _prox.pyx includes this file.

cdef extern from "step/step.h" nogil:
    ctypedef struct disfom_step_part:
        size_t length
        const void *x
        void *z
        disfom_operand gradient, lower, upper
        c_bool is_replica

    ctypedef struct disfom_processes:
        size_t count, most_ramps
        const void *(*all_gather)(void *, const void *, size_t) noexcept nogil
        void *context

    ctypedef struct disfom_step:
        disfom_dtype dtype
        disfom_penalty penalty
        double parameter, stepsize, decay, slack
        c_bool has_box
        size_t n_parts, workers
        const disfom_step_part *parts
        const disfom_processes *processes
        void *plan

    size_t disfom_step_plan_size(const disfom_step *)
    disfom_status disfom_plan_step(const disfom_step *, disfom_info *)
    void disfom_write_step(const disfom_step *)


cdef const void *all_gather(void *context, const void *own, size_t size) noexcept with gil:
    cdef Step step = <Step>context
    cdef disfom_mode mode
    try:
        step.gathered = step.all_gather(bytearray((<const char *>own)[:size]))
        return data_of(step.gathered, cnp.NPY_UINT8, size * step.processes.count)
    except BaseException as error:
        step.error = error
        return NULL
    finally:
        disfom_enter_default_mode(&mode)  # The function may have changed it.


cdef class Step:
    cdef disfom_step c
    cdef disfom_processes processes
    cdef object arrays, parts, plan, all_gather, gathered, error
    cdef readonly double threshold

    def __init__(
        self, operator, double parameter, double stepsize, parts, dtype, *, double decay=0,
        bint has_box=False, size_t workers=1, processes=None,
    ):
        self.arrays, self.parts = tuple(parts), np.empty(len(parts) * sizeof(disfom_step_part), "B")
        cdef disfom_step_part *own = <disfom_step_part *>cnp.PyArray_DATA(self.parts)
        cdef disfom_step *c = &self.c
        c.dtype = DISFOM_FLOAT32 if dtype == np.float32 else DISFOM_FLOAT64
        c.penalty, c.parameter, c.stepsize, c.decay = row_of(operator), parameter, stepsize, decay
        c.has_box, c.slack, c.workers = has_box, SLACK_IN_EPS * np.finfo(dtype).eps, workers
        c.n_parts, c.parts = len(parts), own
        cdef int kind = number_of(c.dtype)
        for x, gradient, lower, upper, is_replica in self.arrays:
            own.length, own.is_replica = cnp.PyArray_SIZE(<cnp.ndarray?>x), is_replica
            own.x = own.z = data_of(x, kind, own.length)
            own.gradient = disfom_operand(data_of(gradient, kind, own.length), 0, True)
            own.lower, own.upper = bind(lower, kind, 1, own.length), bind(upper, kind, 1, own.length)
            own += 1
        if processes is not None:
            self.processes.count, self.all_gather, self.processes.most_ramps = processes
            self.processes.all_gather, self.processes.context = all_gather, <PyObject *>self
            c.processes = &self.processes
        self.plan = np.empty(disfom_step_plan_size(c), "B")
        c.plan = cnp.PyArray_DATA(self.plan)

        cdef disfom_info info
        cdef disfom_status status
        cdef disfom_mode mode
        with nogil:
            disfom_enter_default_mode(&mode)
            status = disfom_plan_step(c, &info)
            disfom_restore_mode(&mode)
        error, self.error, self.gathered, self.threshold = self.error, None, None, info.tau
        if error is not None:
            raise error
        if status in (DISFOM_NONFINITE_GRADIENT, DISFOM_NONFINITE_V, DISFOM_OUT_OF_RANGE):
            raise OverflowError
        if status != DISFOM_OK:
            raise_for(status, "", "the box has no point, or no step of this radius reaches it")

    def write(self):
        cdef disfom_mode mode
        with nogil:
            disfom_enter_default_mode(&mode)
            disfom_write_step(&self.c)
            disfom_restore_mode(&mode)
