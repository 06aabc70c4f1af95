# The CUDA back end's sources. The tests compile the same list against the emulator.
set(ESCORT_CUDA_SOURCES backend.cpp import.cu runtime.cpp scan.cu table.cu tune.cpp weights.cpp
    window.cu generated/kernel.cpp generated/plan.cpp generated/stage.cpp
    generated/tiling.cpp generated/verify.cpp)
list(TRANSFORM ESCORT_CUDA_SOURCES PREPEND ${CMAKE_CURRENT_LIST_DIR}/)
