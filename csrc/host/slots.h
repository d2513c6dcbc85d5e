// Numbers the few nodes or elements that one row of a sparse product meets.
#pragma once

#include <vector>

#include "../kernels/common.h"

namespace homo::host {

// A hash table that gives each key the next free slot: 0, 1, 2 and so on. It stays in the cache,
// and needs no array over the whole mesh for each thread.
class Slots {
 public:
  int size() const { return int(size_); }
  int32_t key(int slot) const { return keys_[slot]; }

  // The slot of a key, or -1.
  TH_INLINE int find(int32_t key) const { return table_[place_of(key)].slot; }

  // Makes room for this many more keys, and returns the number of slots that there may then be.
  TH_INLINE int reserve(int more) {
    while (8 * size_t(size_ + more) > table_.size()) grow();
    return int(size_ + more);
  }

  // The slot of a key, after `reserve`. Whether a key is new cannot be predicted, so it does not
  // branch on that.
  TH_INLINE int insert(int32_t key) {
    const uint32_t place = place_of(key);
    const int32_t found = table_[place].slot, is_new = uint32_t(found) >> 31;
    const int32_t slot = found + (-is_new & int32_t(size_ + 1));
    table_[place] = {key, slot};
    keys_[size_] = key;
    places_[size_] = place;
    size_ += is_new;
    return slot;
  }

  void clear() {
    for (int slot = 0; slot < size_; ++slot) table_[places_[slot]] = {};
    size_ = 0;
  }

 private:
  struct Entry {
    int32_t key = -1, slot = -1;
  };

  TH_INLINE uint32_t place_of(int32_t key) const {
    for (uint32_t place = uint32_t(key) * 2654435769u >> shift_;;
         place = (place + 1) & (~0u >> shift_)) {
      const int32_t there = table_[place].key;
      if (__builtin_expect(((there ^ key) & ~(there >> 31)) == 0, 1))
        return place;  // equal or free
    }
  }

  __attribute__((noinline)) void grow() {
    table_.assign(size_t(1) << (32 - --shift_), {});
    keys_.resize(table_.size() / 8);
    places_.resize(table_.size() / 8);
    for (int slot = 0; slot < size_; ++slot) {
      table_[places_[slot] = place_of(keys_[slot])] = {keys_[slot], slot};
    }
  }

  int64_t size_ = 0, shift_ = 22;  // not int, so that a store to the table cannot change them
  std::vector<Entry> table_;
  std::vector<int32_t> keys_;
  std::vector<uint32_t> places_;
};

}  // namespace homo::host
