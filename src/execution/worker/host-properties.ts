import { invalidArgument } from '../../lib/errors.ts';
import {
  ISOLATION_PROPERTIES,
  isPoolProperty,
  normalizeProperty,
  USER_PROPERTIES,
} from '../../protocol/known-properties.ts';
import {
  IGNORES_PROPERTY,
  IMAGE_PROPERTY,
  type PlatformProperty,
  RESERVED_PROPERTY,
  SANDBOX_PROPERTIES,
} from '../../protocol/platform.ts';
import type { Sandbox } from './sandbox/sandbox.ts';

/**
 * In both tables the spelling from REAPI's platform lexicon comes first, followed by those that BuildBuddy uses. Kiln
 * needs only one of them, but BuildGrid compares properties exactly.
 */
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

/** Matches the values of `ISA` that REAPI's lexicon defines as extensions or versions of an architecture. */
const ISA_EXTENSION_PATTERN = /^(x86-(avx|sse)|arm-(neon|sve|vfp)|armv\d)/;

/** Returns the configured properties, plus the detected OS and architecture unless the configured ones replace them. */
export function getHostProperties(configured: readonly PlatformProperty[]): PlatformProperty[] {
  const detected = [...(OS_PROPERTIES[process.platform] ?? []), ...(ARCH_PROPERTIES[process.arch] ?? [])];
  const normalized = configured.map(normalizeProperty).filter(([, value]) => !ISA_EXTENSION_PATTERN.test(value));
  const isReplaced = (property: PlatformProperty): boolean => {
    if (configured.some(([name]) => name === property[0])) return true;
    // `Arch=arm64` also replaces `ISA=x86-64`. Otherwise the worker would offer both architectures.
    const [name, value] = normalizeProperty(property);
    const others = normalized.filter(([other]) => other === name);
    return others.length > 0 && others.every(([, other]) => other !== value);
  };
  return [...detected.filter((property) => !isReplaced(property)), ...configured];
}

/** The settings that decide which jobs a worker gets. */
export interface WorkerOffer {
  readonly properties: readonly PlatformProperty[];
  /** The names or patterns of the container images that the worker may pull. */
  readonly images: readonly string[];
  /** The names or patterns of the platform properties that the worker disregards. */
  readonly ignoredProperties?: readonly string[];
  /** Whether the worker takes only the jobs that ask for a pool in its `properties`. */
  readonly reserved?: boolean;
}

/** Throws INVALID_ARGUMENT if a worker is reserved but is in no pool. */
export function checkReservation({ properties, reserved }: Pick<WorkerOffer, 'properties' | 'reserved'>): void {
  if (reserved && !properties.some((property) => isPoolProperty(property) && property[1] !== '')) {
    throw invalidArgument('--reserved', 'the worker is in no pool; name one with --platform Pool=NAME');
  }
}

function getOwnUserProperties(): PlatformProperty[] {
  if (!process.getuid || !process.getgid) return [];
  return [
    [SANDBOX_PROPERTIES.uid, String(process.getuid())],
    [SANDBOX_PROPERTIES.gid, String(process.getgid())],
  ];
}

/** Returns all the properties that a worker tells the server about. */
export function getWorkerProperties(
  offer: WorkerOffer,
  sandbox: Pick<Sandbox, 'isolates' | 'supportsUsers'>,
): PlatformProperty[] {
  const { properties, images, ignoredProperties = [], reserved } = offer;
  return getHostProperties([
    ...properties,
    ...images.map((image): PlatformProperty => [IMAGE_PROPERTY, image]),
    ...ignoredProperties.map((name): PlatformProperty => [IGNORES_PROPERTY, name]),
    ...(sandbox.supportsUsers ? USER_PROPERTIES : getOwnUserProperties()),
    ...(sandbox.isolates ? ISOLATION_PROPERTIES : []),
    ...(reserved ? [RESERVED_PROPERTY] : []),
  ]);
}
