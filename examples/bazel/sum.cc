#include <cstdio>

#include "add.h"

int main() { std::printf("%d\n", add(40, 2)); }
