// Numbers the few nodes or elements that one row of a sparse product meets.
#pragma once

#include <vector>

#include "../kernels/common.h"

namespace homo::host {

// A hash table that gives each key the next free slot: 0, 1, 2 and so on. It stays in the cache,
// and needs no array over the whole mesh for each thread.
class Slots {
 public:
  int size() const { return int(keys_.size()); }
  int32_t key(int slot) const { return keys_[slot]; }

  // The slot of a key, or -1.
  TH_INLINE int find(int32_t key) const { return table_[place_of(key)].slot; }

  // The slot of a key. A new key gets the slot `size()`.
  TH_INLINE int insert(int32_t key) {
    const uint32_t place = place_of(key);
    if (table_[place].slot >= 0) return table_[place].slot;
    table_[place] = {key, size()};
    keys_.push_back(key);
    places_.push_back(place);
    if (8 * keys_.size() > table_.size()) grow();
    return size() - 1;
  }

  void clear() {
    for (const uint32_t place : places_) table_[place] = {};
    keys_.clear();
    places_.clear();
  }

 private:
  struct Entry {
    int32_t key = -1, slot = -1;
  };

  TH_INLINE uint32_t place_of(int32_t key) const {
    uint32_t place = uint32_t(key) * 2654435769u >> shift_;
    while (table_[place].key != key && table_[place].key >= 0) place = (place + 1) & (~0u >> shift_);
    return place;
  }

  __attribute__((noinline)) void grow() {
    --shift_;
    table_.assign(2 * table_.size(), {});
    for (int slot = 0; slot < size(); ++slot) {
      table_[places_[slot] = place_of(keys_[slot])] = {keys_[slot], slot};
    }
  }

  int shift_ = 22;
  std::vector<Entry> table_ = std::vector<Entry>(1 << 10);
  std::vector<int32_t> keys_;
  std::vector<uint32_t> places_;
};

}  // namespace homo::host
