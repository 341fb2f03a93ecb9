import { join } from 'node:path';
import { Code, errorMessage, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { findProgram } from '../../lib/fs/files.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { IMAGE_PROPERTY, matchesPattern, type PlatformProperty, parseImage } from '../../protocol/platform.ts';
import { ImageCache, type UnpackedImage } from './image-cache.ts';
import { addMountPoints } from './sandbox/image-mounts.ts';
import type { Sandbox } from './sandbox/sandbox.ts';

export interface ActionImagesOptions {
  /** The names or patterns of the images that may be pulled (`--container-image`). */
  readonly patterns: readonly string[];
  /**
   * The worker's `--platform` properties. Listing an image there declares that the host is equivalent to it, so an
   * action that asks for that image runs on the host, unless `patterns` also allows it.
   */
  readonly properties: readonly PlatformProperty[];
  readonly workDirectory: string;
  readonly sandbox: Sandbox;
  readonly log: Logger;
}

/** Returns the image to run an action in, pulling it if needed, or undefined if the action runs on the host. */
export type ActionImageResolver = (
  platform: readonly PlatformProperty[],
  signal: AbortSignal,
) => Promise<UnpackedImage | undefined>;

/**
 * Throws if the worker is configured to run images but cannot. Falling back to the host would be unsafe, because a
 * result built on the wrong system would be cached as if it were right.
 */
export async function createActionImageResolver(options: ActionImagesOptions): Promise<ActionImageResolver> {
  const { patterns, properties, workDirectory, sandbox, log } = options;
  if (patterns.length === 0) return async () => undefined;
  const missingPrograms = ['skopeo', 'umoci'].filter((name) => !findProgram(name));
  if (!sandbox.supportsImages) throw imagesUnavailableError(`that needs bubblewrap, but ${sandbox.description}`);
  if (missingPrograms.length > 0) {
    throw imagesUnavailableError(`the worker lacks ${missingPrograms.join(' and ')} (apt install skopeo umoci)`);
  }
  const directory = join(workDirectory, 'images');
  // The cache's directory also tags its pull processes (`ownerDir`), so that any left by a crash can be killed.
  const images = new ImageCache({ directory, ownerDir: directory, rootless: true, customize: addMountPoints });

  return async (platform, signal) => {
    const requested = new Map(platform).get(IMAGE_PROPERTY) ?? '';
    const isAllowed = patterns.some((pattern) => matchesPattern(pattern, requested));
    const hostProvidesImage = properties.some(
      ([key, value]) => key === IMAGE_PROPERTY && matchesPattern(value, requested),
    );
    if (!isAllowed && hostProvidesImage) return undefined;
    const name = parseImageProperty(requested);
    if (name === undefined) return undefined;
    // `isTrusted` lets the pull use the registry logins of the worker's user.
    if (isAllowed) return images.open(name, { isTrusted: true, signal, printLine: (line) => log.info(line) });
    // This happens if the server is configured not to match on `container-image`, and so sends any image to any worker.
    throw new KilnError(Code.FAILED_PRECONDITION, `the worker's --container-image does not allow ${quote(requested)}`);
  };
}

function parseImageProperty(text: string): string | undefined {
  try {
    return parseImage(text);
  } catch (error) {
    throw invalidArgument(`action.platform: ${IMAGE_PROPERTY}`, errorMessage(error));
  }
}

function imagesUnavailableError(reason: string): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, `cannot run actions in images (--container-image): ${reason}`);
}
