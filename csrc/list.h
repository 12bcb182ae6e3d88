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

/* Room for `needed` items, charged to the budget. */
static __attribute__((noinline, unused)) void *sf_grow(sf_budget *budget, void *items, size_t size,
                                                       size_t needed, size_t *capacity)
{
    double room = (double)(budget->limit - budget->used) / (double)size + (double)*capacity;
    if (budget->status || (double)needed > room) {
        budget->status = budget->status ? budget->status : SF_PLAN_TOO_LARGE;
        return items;
    }
    size_t wanted = needed + 2 * *capacity + 12288 / size;
    if ((double)wanted > room / 2) wanted = needed + (size_t)(room - (double)needed) / 8;
    void *grown = realloc(items, wanted * size);
    if (!grown) {
        budget->status = SF_NO_MEMORY;
        return items;
    }
    budget->used += (int64_t)((wanted - *capacity) * size);
    *capacity = wanted;
    return grown;
}

/* The first of `more` new items, or NULL with the budget's status set. */
#define SF_EXTEND(budget, list, more)                                                              \
    ((list).count + (more) > (list).capacity                                                       \
         ? (void)((list).items = sf_grow(budget, (list).items, sizeof *(list).items,               \
                                         (list).count + (more), &(list).capacity))                 \
         : (void)0,                                                                                \
     (budget)->status ? NULL : (list).items + (((list).count += (more)) - (more)))

#endif
