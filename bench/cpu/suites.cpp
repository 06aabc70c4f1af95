#include "cpu/suites.hpp"

#include <fmt/core.h>

#include <charconv>
#include <map>
#include <random>
#include <sstream>
#include <utility>

#include "escort/shape.hpp"

namespace escort::bench {
namespace {

/// A layer with uniformly random zeros, named after its shape.
Case shaped(const std::string& group, const escortConvDesc_t& conv, double sparsity,
            const std::vector<int64_t>& batches = {}) {
  std::string name = fmt::format("{}x{}x{}>{} {}x{}", conv.inChannels, conv.inHeight, conv.inWidth,
                                 conv.outChannels, conv.filterHeight, conv.filterWidth);
  if (conv.strideW > 1) name += fmt::format(" s{}", conv.strideW);
  if (conv.dilationW > 1) name += fmt::format(" d{}", conv.dilationW);
  if (conv.groups > 1) name += fmt::format(" g{}", conv.groups);
  return {{group, name, conv, sparsity, std::nullopt}, batches};
}

escortConvDesc_t resized(escortConvDesc_t conv, int32_t H, int32_t W) {
  conv.inHeight = H;
  conv.inWidth = W;
  return conv;
}

escortConvDesc_t line_conv(int32_t C, int32_t W, int32_t M, int32_t S, int32_t dilation = 1) {
  escortConvDesc_t conv = square_conv(C, W, M, S, 1, 1, dilation);
  conv.inHeight = conv.filterHeight = conv.dilationH = 1;
  conv.padTop = conv.padBottom = 0;
  return conv;
}

std::vector<Case> paper() {
  std::vector<Case> cases;
  for (const Layer& layer : paper_layers()) cases.push_back({layer});
  return cases;
}

std::vector<Case> real() {
  std::vector<Case> cases;
  const auto add = [&](const char* network, const std::string& name, const char* extension,
                       const escortConvDesc_t& conv) {
    cases.push_back({{network, name, conv, 0, std::nullopt},
                     {},
                     fmt::format("{}/{}.{}", network, name, extension)});
  };
  for (const Layer& layer : paper_layers()) {
    if (layer.network == "alexnet") add("alexnet", layer.name, "mtx", layer.conv);
  }
  for (const int percent : {91, 96}) {
    for (const int group : {1, 2, 3}) {
      add("resnet50", fmt::format("group{}_{}", group, percent), "npy",
          square_conv(32 << group, 112 >> group, 32 << group, 3));
    }
  }
  add("mobilenet", "pointwise2", "npy", square_conv(128, 56, 128, 1));
  add("mobilenet", "pointwise4", "npy", square_conv(256, 28, 256, 1));
  add("mobilenet", "pointwise6", "npy", square_conv(512, 14, 512, 1));
  add("mobilenet", "pointwise11", "npy", square_conv(512, 7, 1024, 1));
  return cases;
}

/// Each shape of ResNet-50 v1.5 after its stem, once.
std::vector<Case> resnet() {
  std::vector<Case> cases;
  const auto add = [&](const char* group, const escortConvDesc_t& conv) {
    cases.push_back(shaped(group, conv, 0.9));
  };
  add("1x1", square_conv(64, 56, 64, 1));
  for (int32_t C = 64, H = 56; H >= 7; C *= 2, H /= 2) {
    add("3x3", square_conv(C, H, C, 3));
    add("1x1", square_conv(C, H, 4 * C, 1));
    add("1x1", square_conv(4 * C, H, C, 1));
    if (H == 7) break;
    add("1x1", square_conv(4 * C, H, 2 * C, 1));
    add("stride 2", square_conv(2 * C, H, 2 * C, 3, 2));
    add("stride 2", square_conv(4 * C, H, 8 * C, 1, 2));
  }
  add("fully connected", square_conv(2048, 1, 1000, 1));
  return cases;
}

std::vector<Case> unusual() {
  const std::pair<const char*, escortConvDesc_t> layers[] = {
      {"large map", square_conv(64, 224, 64, 3)},
      {"large map", square_conv(3, 224, 64, 3)},
      {"large map", resized(square_conv(16, 1, 16, 3), 540, 960)},
      {"large map", square_conv(32, 256, 32, 1)},
      {"narrow", square_conv(3, 224, 32, 3, 2)},
      {"narrow", square_conv(16, 112, 96, 1)},
      {"narrow", square_conv(16, 256, 16, 1)},
      {"narrow", square_conv(16, 7, 512, 1)},
      {"large filter", square_conv(3, 224, 64, 7, 2)},
      {"large filter", square_conv(64, 28, 64, 7)},
      {"large filter", square_conv(128, 7, 128, 7)},
      {"large filter", square_conv(3, 224, 96, 11, 4)},
      {"dilated", square_conv(128, 56, 128, 3, 1, 1, 2)},
      {"dilated", square_conv(256, 28, 256, 3, 1, 1, 4)},
      {"dilated", square_conv(256, 33, 256, 3, 1, 1, 12)},
      {"dilated", square_conv(256, 33, 256, 3, 1, 1, 24)},
      {"one-dimensional", line_conv(64, 16000, 64, 3)},
      {"one-dimensional", line_conv(256, 1000, 256, 11)},
      {"one-dimensional", line_conv(64, 16000, 128, 3, 256)},
      {"small map", square_conv(128, 2, 128, 3)},
      {"small map", square_conv(512, 2, 512, 3)},
      {"small map", square_conv(512, 4, 512, 3)},
      {"small map", square_conv(64, 2, 512, 1)},
      {"small map", square_conv(64, 3, 64, 5, 2)},
      {"small map", square_conv(4096, 1, 4096, 1)},
      {"small map", square_conv(256, 1, 256, 1)},
      {"small map", square_conv(512, 1, 10, 1)},
      {"grouped", square_conv(128, 56, 128, 3, 1, 32)},
      {"grouped", square_conv(512, 14, 512, 3, 1, 32)},
      {"depthwise", square_conv(32, 112, 32, 3, 1, 32)},
      {"depthwise", square_conv(128, 56, 128, 3, 2, 128)},
      {"depthwise", square_conv(512, 14, 512, 3, 1, 512)},
      {"depthwise", square_conv(96, 56, 96, 7, 1, 96)},
  };
  std::vector<Case> cases;
  for (const auto& [group, conv] : layers) cases.push_back(shaped(group, conv, 0.8));
  return cases;
}

/// Seeded shapes that nobody chose. Each doubling of a size is as likely as any other.
std::vector<Case> random_shapes() {
  constexpr size_t kLayers = 500;
  constexpr int64_t kMostProducts = 300'000'000;  // Dense, for one image.
  constexpr int64_t kMostFloats = 8'000'000;
  std::mt19937 random(1);  // NOLINT(cert-msc*): the same on every machine.
  const auto one_of = [&](std::initializer_list<int32_t> values) {
    return values.begin()[random() % values.size()];
  };
  const auto size = [&](uint32_t doublings) {
    const uint32_t least = 1U << random() % doublings;
    return static_cast<int32_t>(least + random() % least);
  };
  std::vector<Case> cases;
  while (cases.size() < kLayers) {
    const int32_t groups = one_of({1, 1, 1, 1, 1, 1, 1, 2, 4, 8});
    const int32_t C = 2 * size(9) * groups;
    const int32_t M = 2 * size(9) * groups;
    const int32_t H = size(8);
    const int32_t R = one_of({1, 1, 1, 3, 3, 3, 5, 7});
    const int32_t stride = one_of({1, 1, 1, 1, 1, 2, 2, 4});
    const int32_t dilation = R == 1 ? 1 : one_of({1, 1, 1, 1, 2, 4});
    escortConvDesc_t conv = square_conv(C, H, M, R, stride, groups, dilation);
    const int32_t form = one_of({0, 0, 0, 1, 2});  // Square, oblong, or a line.
    if (form == 1) conv.inWidth = size(8);
    if (form == 2) {
      conv.inWidth = H * H;
      conv.inHeight = conv.filterHeight = 1;
      conv.padTop = conv.padBottom = 0;
    }
    const Shape shape = make_shape(conv);
    if (shape.output_size() * shape.columns() <= kMostProducts &&
        shape.input_size() + shape.output_size() <= kMostFloats) {
      cases.push_back(shaped("random", conv, 0.8));
    }
  }
  return cases;
}

/// Pairs, of which the second has ten times the first's work, and a layer of a million nonzeros.
std::vector<Case> scaling() {
  const escortConvDesc_t base = square_conv(128, 28, 128, 3);
  return {shaped("batch from 1", base, 0.9, {1, 10}),
          shaped("batch from 12", base, 0.9, {12, 120}),
          shaped("pixels", base, 0.9, {1}),
          shaped("pixels", resized(base, 70, 112), 0.9, {1}),
          shaped("nonzeros", base, 0.98, {1}),
          shaped("nonzeros", base, 0.8, {1}),
          shaped("a million nonzeros", square_conv(1024, 14, 1024, 3), 1 - 1e6 / (9 << 20), {1})};
}

std::vector<Case> sweep() {
  std::vector<Case> cases;
  for (const escortConvDesc_t& conv :
       {square_conv(64, 56, 64, 3), square_conv(256, 14, 256, 3), square_conv(512, 28, 128, 1)}) {
    for (const int percent : {0, 20, 30, 40, 50, 60, 70, 80, 85, 90, 95, 98}) {
      Layer layer = shaped("", conv, percent / 100.0).layer;
      layer.network = std::exchange(layer.name, fmt::format("{}%", percent));
      cases.push_back({layer});
    }
  }
  return cases;
}

std::vector<Case> memory() {
  std::vector<Case> cases;
  for (const Layer& layer : paper_layers()) {
    if (layer.name == "conv3" || layer.name == "res2a_branch2b" || layer.name == "res5a_branch2b") {
      cases.push_back({layer, {1, 16, 128}});
    }
  }
  return cases;
}

std::map<std::string, int32_t> parse_sizes(const std::string& text) {
  std::map<std::string, int32_t> sizes;
  std::istringstream items(text);
  for (std::string item; std::getline(items, item, ',');) {
    const size_t equals = item.find('=');
    const char* end = item.data() + item.size();
    const auto parsed =
        std::from_chars(item.data() + equals + 1, end, sizes[item.substr(0, equals)]);
    if (equals == std::string::npos || parsed.ec != std::errc() || parsed.ptr != end) {
      detail::refuse("--shape has \"", item, "\", but each item must be like C=64");
    }
  }
  return sizes;
}

}  // namespace

const std::vector<Suite>& suites() {
  static const std::vector<Suite> all{
      {"paper", "the paper's 39 layers", paper},
      {"real", "really pruned weights, from the folder of --data", real},
      {"resnet", "ResNet-50's 3x3, 1x1, stride-2 and fully connected shapes at 90%", resnet},
      {"unusual", "large maps and filters, dilation, one dimension and groups at 80%", unusual},
      {"random", "500 random layers at 80%, none of them depthwise", random_shapes},
      {"scaling", "ten times the batch, pixels or nonzeros, and the time to stretch", scaling},
      {"sweep", "three shapes from 0 to 98% sparse", sweep},
      {"memory", "the bytes of weights and scratch as the batch grows", memory},
  };
  return all;
}

Case parse_shape(const std::string& text, double sparsity) {
  std::map<std::string, int32_t> sizes = parse_sizes(text);
  const auto take = [&](const char* key, std::optional<int32_t> fallback = std::nullopt) {
    const auto item = sizes.extract(key);
    if (!item && !fallback) detail::refuse("--shape must give ", key);
    return item ? item.mapped() : *fallback;
  };
  escortConvDesc_t conv = ESCORT_CONV_DESC_INIT;
  conv.inChannels = take("C");
  conv.inHeight = take("H");
  conv.inWidth = take("W", conv.inHeight);
  conv.outChannels = take("M", conv.inChannels);
  conv.filterHeight = take("R", 1);
  conv.filterWidth = take("S", conv.filterHeight);
  conv.strideH = conv.strideW = take("stride", 1);
  conv.dilationH = conv.dilationW = take("dilation", 1);
  conv.groups = take("groups", 1);
  const bool padded = sizes.count("pad") != 0;
  const int32_t pad = take("pad", 0);
  conv.padTop = conv.padBottom = padded ? pad : conv.filterHeight / 2 * conv.dilationH;
  conv.padLeft = conv.padRight = padded ? pad : conv.filterWidth / 2 * conv.dilationW;
  if (!sizes.empty()) {
    detail::refuse("--shape has \"", sizes.begin()->first,
                   "\", but knows only C, H, W, M, R, S, stride, pad, dilation and groups");
  }
  make_shape(conv);
  return shaped("custom", conv, sparsity);
}

}  // namespace escort::bench
