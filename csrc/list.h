/* Growing arrays that draw on one budget of bytes. */
#ifndef SF_LIST_H
#define SF_LIST_H

#include <stdlib.h>

#include "seirs.h"

#define SF_LIST(type)                                                                              \
    struct {                                                                                       \
        type *items;                                                                               \
        size_t count, capacity;                                                                    \
    }

typedef struct {
    int64_t used, limit;
    sf_status status;
} sf_budget;

static inline void *sf_reserve(sf_budget *budget, void *items, size_t size, size_t count,
                               size_t more, size_t *capacity)
{
    if (budget->status) return items;
    if ((double)more * (double)size > (double)(budget->limit - budget->used)) {
        budget->status = SF_PLAN_TOO_LARGE;
        return items;
    }
    budget->used += (int64_t)(more * size);
    if (count + more <= *capacity) return items;
    size_t wanted = count + more + count + 4096 / size;
    void *grown = realloc(items, wanted * size);
    if (!grown) {
        budget->status = SF_NO_MEMORY;
        return items;
    }
    *capacity = wanted;
    return grown;
}

/* The first of `more` new items, or NULL with the budget's status set. */
#define SF_EXTEND(budget, list, more)                                                              \
    ((list).items = sf_reserve(budget, (list).items, sizeof *(list).items, (list).count, more,     \
                               &(list).capacity),                                                  \
     (budget)->status ? NULL : (list).items + (((list).count += (more)) - (more)))

#endif
