// An object that is a mapped file. The kernel and the mount do the work.

#pragma once

#include "base/fd.h"
#include "vmarb/user/library/mapping.h"
#include "vmarb/user/library/object.h"

namespace truce::library {

class SharedObject final : public truce_object {
 public:
  SharedObject(int fd, size_t length, unsigned flags);

  void Request(ObjectMessage::Kind request, size_t offset, size_t length) override;
  void SetMapped(bool mapped) override;
  void WriteAllBack() override { Request(ObjectMessage::Kind::kWriteBack, 0, size); }
  truce_stats Stats() const override;

 private:
  Fd file_;
  Mapping mapping_;
};

}  // namespace truce::library
