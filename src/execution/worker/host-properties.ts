import type { Property } from '../../protocol/platform.ts';

/** The protocol's names first, then those that BuildBuddy's users have in their platforms. */
const BY_SYSTEM: Partial<Record<NodeJS.Platform, Property[]>> = {
  linux: [
    ['OSFamily', 'linux'],
    ['OSFamily', 'Linux'],
  ],
  darwin: [
    ['OSFamily', 'macos'],
    ['OSFamily', 'Darwin'],
    ['OSFamily', 'darwin'],
  ],
};

const BY_PROCESSOR: Partial<Record<NodeJS.Architecture, Property[]>> = {
  x64: [
    ['ISA', 'x86-64'],
    ['Arch', 'amd64'],
  ],
  arm64: [
    ['ISA', 'arm-a64'],
    ['Arch', 'arm64'],
  ],
};

/** What this machine offers. A name that the operator gives a value replaces what would be detected for it. */
export function hostProperties(given: readonly Property[]): Property[] {
  const detected = [...(BY_SYSTEM[process.platform] ?? []), ...(BY_PROCESSOR[process.arch] ?? [])];
  return [...detected.filter(([name]) => !given.some(([other]) => other === name)), ...given];
}
