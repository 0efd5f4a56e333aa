// The parts of the simulated accelerator that torch accepts only from C++: its memory, its current
// device, its generators and its views. The memory is the host's, so that simulated.py can run each
// operation on CPU tensors that share it.

#include <ATen/CPUGeneratorImpl.h>
#include <ATen/EmptyTensor.h>
#ifdef REGISTERED_GENERATOR
#include <ATen/core/GeneratorForPrivateuseone.h>
#endif
#include <ATen/core/Tensor.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_as_complex_native.h>
#include <ATen/ops/view_as_real_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/DeviceGuard.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/library.h>

namespace {

using at::Tensor;
using namespace c10;
using std::optional;

constexpr DeviceType kSimulated = DeviceType::PrivateUse1;
// These agree with PLATFORMS in simulated.py.
constexpr DeviceIndex kDeviceCount = 4, kWithoutFloat64 = 3;

thread_local DeviceIndex current_index = 0;

struct HostAllocator final : Allocator {
  DataPtr allocate(size_t bytes) override {
    void* data = alloc_cpu(bytes);
    return {data, data, &free_cpu, Device(kSimulated, current_index)};
  }
  void copy_data(void* target, const void* source, size_t bytes) const override {
    default_copy_data(target, source, bytes);
  }
} allocator;

// Every operation has finished when it returns, so streams and events have nothing to do.
struct Guard final : impl::DeviceGuardImplInterface {
  DeviceType type() const override { return kSimulated; }
  DeviceIndex deviceCount() const noexcept override { return kDeviceCount; }
  Device getDevice() const override { return {kSimulated, current_index}; }
  void setDevice(Device device) const override { uncheckedSetDevice(device); }
  void uncheckedSetDevice(Device device) const noexcept override {
    if (device.has_index()) current_index = device.index();
  }
  Device exchangeDevice(Device device) const override {
    Device previous = getDevice();
    setDevice(device);
    return previous;
  }
  Stream getStream(Device device) const noexcept override {
    return Stream(Stream::DEFAULT, device.has_index() ? device : getDevice());
  }
  Stream getDefaultStream(Device device) const override { return getStream(device); }
  Stream getNewStream(Device device, int) const override { return getStream(device); }
  Stream exchangeStream(Stream stream) const noexcept override { return stream; }
  bool queryStream(const Stream&) const override { return true; }
  void synchronizeStream(const Stream&) const override {}
  void synchronizeDevice(DeviceIndex) const override {}
  void record(void**, const Stream&, DeviceIndex, EventFlag) const override {}
  void block(void*, const Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
  // Older versions of torch do not declare this one.
  bool isStreamCapturing(const Stream&) const { return false; }
};

struct DeviceGenerator final : at::CPUGeneratorImpl {
  explicit DeviceGenerator(DeviceIndex index) {
    device_ = Device(kSimulated, index);
    key_set_ = DispatchKeySet(DispatchKey::PrivateUse1);
  }
};

struct Hooks final : at::PrivateUse1HooksInterface {
  bool isBuilt() const { return true; }
  bool isAvailable() const { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  DeviceIndex deviceCount() const override { return kDeviceCount; }
  DeviceIndex getCurrentDevice() const override { return current_index; }
  at::Generator getNewGenerator(DeviceIndex index) const {
    return at::make_generator<DeviceGenerator>(index);
  }
};

ScalarType supported(ScalarType dtype, DeviceIndex index) {
  TORCH_CHECK_TYPE(index != kWithoutFloat64 || toRealValueType(dtype) != kDouble,
                   "This device has no float64, like Apple's GPUs.");
  return dtype;
}

Tensor empty(IntArrayRef sizes, optional<ScalarType> dtype, optional<Layout>,
             optional<Device> device, optional<bool>, optional<MemoryFormat> format) {
  OptionalDeviceGuard guard(device);
  return at::detail::empty_generic(sizes, &allocator, DispatchKeySet(DispatchKey::PrivateUse1),
                                   supported(dtype_or_default(dtype), current_index), format);
}

Tensor empty_strided(IntArrayRef sizes, IntArrayRef strides, optional<ScalarType> dtype,
                     optional<Layout>, optional<Device> device, optional<bool>) {
  OptionalDeviceGuard guard(device);
  return at::detail::empty_strided_generic(sizes, strides, &allocator,
                                           DispatchKeySet(DispatchKey::PrivateUse1),
                                           supported(dtype_or_default(dtype), current_index));
}

// A pointer to the same bytes that claims to be on `device`, and keeps `owner` alive.
DataPtr borrow(const Storage& owner, Device device) {
  auto release = [](void* kept) { delete static_cast<Storage*>(kept); };
  return {owner.mutable_data(), new Storage(owner), release, device};
}

void copy_geometry(const Tensor& target, const Tensor& source) {
  target.unsafeGetTensorImpl()->set_sizes_and_strides(source.sizes(), source.strides(),
                                                      source.storage_offset());
}

// A tensor on `device` that shares its memory with `x`.
Tensor share(const Tensor& x, Device device) {
  const bool host = device.is_cpu();
  if (!host) supported(x.scalar_type(), device.index());
  Storage storage(Storage::use_byte_size_t(), x.storage().nbytes(), borrow(x.storage(), device),
                  host ? GetCPUAllocator() : &allocator, /*resizable=*/true);
  Tensor shared = at::detail::make_tensor<TensorImpl>(
      std::move(storage), DispatchKeySet(host ? DispatchKey::CPU : DispatchKey::PrivateUse1),
      x.dtype());
  copy_geometry(shared, x);
  shared._set_conj(x.is_conj());
  shared._set_neg(x.is_neg());
  return shared;
}

// Give `x` the shape and the memory of its CPU twin, which an operation may have resized.
void adopt(const Tensor& x, const Tensor& twin) {
  if (x.storage().data() != twin.storage().data()) {
    x.storage().set_data_ptr_noswap(borrow(twin.storage(), x.device()));
    x.storage().set_nbytes(twin.storage().nbytes());
  }
  copy_geometry(x, twin);
}

Tensor& set_window(Tensor& x, Storage storage, int64_t offset, IntArrayRef sizes,
                   IntArrayRef strides) {
  TensorImpl* impl = x.unsafeGetTensorImpl();
  impl->set_storage_keep_dtype(std::move(storage));
  impl->set_storage_offset(offset);
  strides.empty() ? impl->set_sizes_contiguous(sizes) : impl->set_sizes_and_strides(sizes, strides);
  return x;
}

Tensor& set_storage(Tensor& x, Storage storage) {
  const int64_t length = storage.nbytes() / x.itemsize();
  return set_window(x, std::move(storage), 0, {length}, {});
}

Tensor& set_tensor(Tensor& x, const Tensor& source) {
  x.unsafeGetTensorImpl()->set_storage_keep_dtype(source.storage());
  copy_geometry(x, source);
  return x;
}

}  // namespace

TORCH_LIBRARY(simulated, m) {
  SetAllocator(kSimulated, &allocator);
  impl::DeviceGuardImplRegistrar(kSimulated, new Guard());
  at::RegisterPrivateUse1HooksInterface(new Hooks());
#ifdef REGISTERED_GENERATOR
  at::_GeneratorRegister([](DeviceIndex index) { return Hooks().getNewGenerator(index); });
#endif
  m.def("share(Tensor x, Device device) -> Tensor", share);
  m.def("adopt(Tensor x, Tensor twin) -> ()", adopt);
  for (const char* name : {"share", "adopt"}) {
    for (DispatchKey lazy : {DispatchKey::Conjugate, DispatchKey::Negative}) {
      m.impl(name, torch::dispatch(lazy, torch::CppFunction::makeFallthrough()));
    }
  }
}

TORCH_LIBRARY_IMPL(aten, PrivateUse1, m) {
  m.impl("empty.memory_format", empty);
  m.impl("empty_strided", empty_strided);
  m.impl("set_.source_Storage_storage_offset", set_window);
  m.impl("set_.source_Storage", set_storage);
  m.impl("set_.source_Tensor", set_tensor);
  m.impl("_reshape_alias", at::native::_reshape_alias);
  m.impl("as_strided", at::native::as_strided_tensorimpl);
  m.impl("unfold", at::native::unfold);
  m.impl("view", at::native::view);
  m.impl("view_as_complex", at::native::view_as_complex);
  m.impl("view_as_real", at::native::view_as_real);
}
