// What the two kinds of object have in common.

#pragma once

#include <truce/truce.h>
#include <unistd.h>

#include "vmarb/user/protocol/object_messages.h"

// All of these throw Failure.
struct truce_object {
  virtual ~truce_object() = default;

  // `request` is one that the library sends, and the range lies in the object.
  virtual void Request(truce::ObjectMessage::Kind request, size_t offset, size_t length) = 0;
  virtual void SetMapped(bool mapped) = 0;
  // Writes back all dirty pages. Called before the object is destroyed.
  virtual void WriteAllBack() = 0;
  virtual truce_stats Stats() const = 0;
  // False in a child of fork, for a kind that is not inherited.
  virtual bool usable() const { return true; }

  std::byte* data = nullptr;
  size_t size = 0;
};
