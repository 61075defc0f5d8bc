#include "daemon/pools.h"

namespace truce {

Pools::Pools(const BudgetSettings& settings)
    : broker_(settings),
      meter_(broker_, [this] { return file_.stats().buffers; }),
      pageout_thread_([this] {
        pthread_setname_np(pthread_self(), "pageout");
        pageout_.Run();
      }) {}

Pools::~Pools() { broker_.Shutdown(); }

}  // namespace truce
