import type { PlatformProperty } from '../../protocol/platform.ts';

/** In both tables the spelling from REAPI's platform lexicon comes first, followed by those that BuildBuddy uses. */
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

/** Returns the configured properties, plus the detected OS and architecture for each name that is not configured. */
export function getHostProperties(configured: readonly PlatformProperty[]): PlatformProperty[] {
  const detected = [...(OS_PROPERTIES[process.platform] ?? []), ...(ARCH_PROPERTIES[process.arch] ?? [])];
  return [...detected.filter(([name]) => !configured.some(([other]) => other === name)), ...configured];
}
