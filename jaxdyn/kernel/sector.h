// What the kernel knows of a sector: the plan that spaces/kernel_plans.py writes. The state is a list of
// blocks, whose rows are states of the left half and whose columns are states of the right one.
#pragma once

#include <algorithm>
#include <cstdint>
#include <map>
#include <vector>

namespace jaxdyn {

using Index = std::int64_t;
constexpr Index kChunk = 32, kPanel = 16;

struct Sector {
  // Its first row and column among all those of their half, and where it lies in a plane.
  struct Block { Index row, rows, column, columns, width, start; };
  // Up to kPanel rows of a block, which are worked on together. Its size is a multiple of kChunk.
  struct Panel { const Block* block; Index row, rows, start, size, packed; };
  // What a hop does to one state of a half: its share of the slot, and the state that it reads, or −1.
  struct Move {
    Index packed;
    Index slot() const { return packed & 0xffffffff; }
    Index source() const { return packed >> 32; }
  };
  struct HalfHop { const Move* moves; Index start; bool diagonal; };
  // A hop across the halves adds runs of one other row to a row.
  struct Run { std::int32_t column, source, length, slot; };
  struct Runs { std::vector<Run> list; bool diagonal; };
  struct Crossing { Index source, runs; };

  Index dim = 0, widest = 0, states[2];
  std::vector<Block> blocks;
  std::vector<Panel> panels;
  std::vector<HalfHop> hops[2];
  std::vector<Runs> runs;
  // Row r lies at place[r], and has the crossings from first_crossing[r] on.
  std::vector<Index> place, first_crossing;
  std::vector<Crossing> crossings;

  // `all` has the first slot, the last, and whether it is diagonal, for each hop.
  Sector(const Index* all, Index n_hops, const Index* p) : states{p[1], p[2]} {
    const Block* first = reinterpret_cast<const Block*>(p + 3);
    blocks.assign(first, first + p[0]);
    for (const Block& block : blocks) lay_out(block);
    const Index* touches = reinterpret_cast<const Index*>(first + p[0]);
    const Move* moves = reinterpret_cast<const Move*>(touches + 2 * n_hops);
    std::vector<HalfHop> across;
    for (Index h = 0; h < n_hops; ++h) {
      const bool left = touches[2 * h], right = touches[2 * h + 1];
      (left && right ? across : hops[right]).push_back({moves, all[3 * h], all[3 * h + 2] != 0});
      moves += left * states[0] + right * states[1];
    }
    for (const Block& block : blocks) join(block, across);
    first_crossing.push_back(crossings.size());
  }

  // The panels that begin within the chunks [first, last).
  struct Share {
    const Panel *low, *high;
    const Panel* begin() const { return low; }
    const Panel* end() const { return high; }
  };
  Share share(Index first, Index last) const {
    const auto from = [&](Index chunk) {
      return std::partition_point(panels.data(), panels.data() + panels.size(), [=](const Panel& x) { return x.start < chunk * kChunk; });
    };
    return {from(first), from(last)};
  }

 private:
  void lay_out(const Block& block) {
    widest = std::max(widest, block.width);
    for (Index row = 0; row < block.rows; ++row, dim += block.columns) {
      place.push_back(block.start + row * block.width);
      const Index rows = std::min(kPanel, block.rows - row), size = (rows * block.width + kChunk - 1) / kChunk * kChunk;
      if (row % kPanel == 0) panels.push_back({&block, block.row + row, rows, place.back(), size, dim});
    }
  }

  // Rows that agree on a hop's sites share its runs.
  void join(const Block& block, const std::vector<HalfHop>& across) {
    std::vector<std::map<Index, Index>> known(across.size());
    for (Index row = block.row; row < block.row + block.rows; ++row) {
      first_crossing.push_back(crossings.size());
      for (Index h = 0; h < Index(across.size()); ++h) {
        const Move move = across[h].moves[row];
        if (move.source() < 0) continue;
        const auto [entry, is_new] = known[h].try_emplace(move.slot(), runs.size());
        if (is_new) runs.push_back(runs_of(across[h], move, block));
        if (!runs[entry->second].list.empty()) crossings.push_back({place[move.source()], entry->second});
      }
    }
  }

  Runs runs_of(const HalfHop& hop, Move left, const Block& block) const {
    const Block& other = *std::partition_point(blocks.begin(), blocks.end(), [&](const Block& x) { return x.row + x.rows <= left.source(); });
    std::vector<Run> list;
    for (std::int32_t column = 0; column < block.columns; ++column) {
      const Move right = hop.moves[states[0] + block.column + column];
      const std::int32_t source = right.source() - other.column, slot = hop.start + left.slot() + right.slot();
      if (source < 0 || source >= other.columns) continue;
      Run* last = list.empty() ? nullptr : &list.back();
      if (last && last->slot == slot && last->column + last->length == column && last->source + last->length == source) ++last->length;
      else list.push_back({column, source, 1, slot});
    }
    return {list, hop.diagonal};
  }
};

}  // namespace jaxdyn
