import type { PlatformProperty } from '../../protocol/platform.ts';

/** The protocol's names first, then those that BuildBuddy's users have in their platforms. */
const OS_PROPERTIES: Partial<Record<NodeJS.Platform, PlatformProperty[]>> = {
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

const ARCH_PROPERTIES: Partial<Record<NodeJS.Architecture, PlatformProperty[]>> = {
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
export function getHostProperties(configured: readonly PlatformProperty[]): PlatformProperty[] {
  const detected = [...(OS_PROPERTIES[process.platform] ?? []), ...(ARCH_PROPERTIES[process.arch] ?? [])];
  return [...detected.filter(([name]) => !configured.some(([other]) => other === name)), ...configured];
}
