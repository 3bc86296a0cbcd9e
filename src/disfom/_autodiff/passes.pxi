# The binding of csrc/layers/layers.h.

cdef extern from "layers/layers.h" nogil:
    ctypedef struct disfom_answers:
        disfom_problem problem
        const void *x
        disfom_operand row_normal
        const void *info
        const void *rows
        void *faces
        void *position
        void *normals[2]
        size_t workers

    ctypedef struct disfom_gradient:
        void *data
        int layout

    ctypedef struct disfom_backward:
        const void *g
        void *in_v
        double *in_level
        disfom_gradient in_data[4]
        c_bool projects
        const void *pins
        const double *targets

    enum:
        DISFOM_FOR_EACH, DISFOM_SUM_OF_ROWS, DISFOM_IN_PINS
    c_bool disfom_differentiate(const disfom_answers *, const disfom_backward *)
    size_t disfom_count_blocks(size_t, size_t)

MULTIPLIERS = INFO
LOCATED = np.dtype([("binds", "i8"), ("nu", "f8"), ("row_multiplier", "f8")])


cdef inline cnp.ndarray new_vector(cnp.npy_intp size):
    return cnp.PyArray_EMPTY(1, &size, cnp.NPY_FLOAT64, 0)


def total_like(cnp.ndarray terms not None, cnp.ndarray like not None):
    cdef double *term = <double *>data_of(terms, cnp.NPY_FLOAT64, cnp.PyArray_SIZE(terms))
    cdef double total = 0
    cdef cnp.npy_intp i
    for i in range(cnp.PyArray_SIZE(terms)):
        total += term[i]
    cdef cnp.ndarray found = cnp.PyArray_EMPTY(
        cnp.PyArray_NDIM(like), cnp.PyArray_DIMS(like), cnp.PyArray_TYPE(like), 0
    )
    cnp.PyArray_SETITEM(found, <char *>cnp.PyArray_DATA(found), total)
    return found


cdef class Answers:
    cdef disfom_answers c
    cdef double numbers[MOST_MEMBERS]
    cdef int kind
    cdef cnp.npy_intp shape[2]
    cdef size_t size
    cdef tuple kept  # The arrays that `c` points into.

    def __init__(
        self, problem, cnp.ndarray x not None, info=None, row_normal=None, rows=None,
        size_t workers=1,
    ):
        cdef disfom_problem *p = &self.c.problem
        cdef dict fields = problem.fields
        self.kept, self.kind = (fields, x, info, row_normal, rows), number_of(dtype_of(x))
        self.shape[0], self.shape[1] = (<object>x).shape
        self.size, self.c.workers = cnp.PyArray_SIZE(x), workers
        offsets = fields.get("offsets")
        bind_batch(p, problem.operator, dtype_of(x), self.shape[0], self.shape[1], offsets)
        if not bind_fields(p, fields, self.shape[0], self.numbers):
            record.require(fields, [*MEMBERS, "offsets"], "a layer's derivative")
        self.c.x = data_of(x, self.kind, self.size)
        self.c.row_normal = bind(row_normal, self.kind, self.shape[0], self.shape[1])
        self.c.info = optional_data(info, cnp.NPY_VOID, p.n_vectors)
        # A `disfom_row` is five doubles, and a `disfom_located` takes the room of three.
        self.c.rows = optional_data(rows, cnp.NPY_FLOAT64, 5 * p.n_vectors)

    cdef cnp.ndarray like_x(self, void **data):
        cdef cnp.ndarray array = cnp.PyArray_EMPTY(2, self.shape, self.kind, 0)
        data[0] = cnp.PyArray_DATA(array)
        return array

    cdef cnp.ndarray new_faces(self):
        cdef cnp.ndarray faces = new_vector(3 * self.c.problem.n_vectors)
        self.c.faces = cnp.PyArray_DATA(faces)
        return faces

    cdef bint run(self, const disfom_backward *backward) noexcept:
        with nogil:
            return disfom_differentiate(&self.c, backward)

    def locate(self):
        cdef disfom_problem *p = &self.c.problem
        faces, position = self.new_faces(), self.like_x(&self.c.position)
        own = self.like_x(&self.c.normals[0]) if p.parameter.data != NULL else None
        of_ball = self.like_x(&self.c.normals[1]) if p.ball_radius.data != NULL else None
        self.run(NULL)
        return faces.view(LOCATED), position, own, of_ball

    def pull_back(self, g, bint has_level, layouts):
        cdef disfom_backward b
        cdef cnp.ndarray in_level = None, array
        cdef int k, layout
        memset(&b, 0, sizeof(b))
        b.g, in_v, in_data = data_of(g, self.kind, self.size), self.like_x(&b.in_v), []
        if self.c.info != NULL:
            faces, self.c.position = self.new_faces(), b.in_v
        if has_level:
            in_level = new_vector(self.c.problem.n_vectors)
            b.in_level = <double *>cnp.PyArray_DATA(in_level)
        for k, layout in enumerate(layouts):
            if layout < 0:
                in_data.append(None)
                continue
            if layout == DISFOM_FOR_EACH:
                array = self.like_x(&b.in_data[k].data)
            elif layout == DISFOM_SUM_OF_ROWS:
                n_blocks = disfom_count_blocks(self.shape[0], self.shape[1])
                array = np.zeros((n_blocks, self.shape[1]), in_v.dtype)
            else:
                array = new_vector(self.c.problem.n_vectors)
            b.in_data[k].data, b.in_data[k].layout = cnp.PyArray_DATA(array), layout
            in_data.append(array)
        return (in_v, in_level, in_data) if self.run(&b) else None

    def project(self, faces, position, force, pins, targets):
        cdef disfom_backward b
        cdef size_t count = self.c.problem.n_vectors
        cdef cnp.ndarray of_target = new_vector(count)
        memset(&b, 0, sizeof(b))
        self.c.faces = data_of(faces, cnp.NPY_VOID, count)
        self.c.position = optional_data(position, self.kind, self.size)
        b.g = data_of(force, self.kind, self.size)
        b.pins = optional_data(pins, self.kind, self.size)
        b.projects, b.targets = True, <double *>optional_data(targets, cnp.NPY_FLOAT64, count)
        y, b.in_level = self.like_x(&b.in_v), <double *>cnp.PyArray_DATA(of_target)
        of_pins = None if pins is None else self.like_x(&b.in_data[<int>DISFOM_IN_PINS].data)
        self.run(&b)
        return y, of_pins, of_target
