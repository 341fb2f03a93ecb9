import { join } from 'node:path';
import { Code, errorMessage, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { findProgram } from '../../lib/fs/files.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { IMAGE_PROPERTY, matchesImage, type PlatformProperty, parseImage } from '../../protocol/platform.ts';
import { ImageCache, type UnpackedImage } from './image-cache.ts';
import { addMountPoints } from './sandbox/image-mounts.ts';
import type { Sandbox } from './sandbox/sandbox.ts';

export interface ActionImagesOptions {
  /** The images that may be pulled. */
  readonly patterns: readonly string[];
  /** What the operator offers. An image among these is one that the host's own system stands for. */
  readonly properties: readonly PlatformProperty[];
  readonly workDirectory: string;
  readonly sandbox: Sandbox;
  readonly log: Logger;
}

/** Gives the image that an action of this platform runs in, or undefined if it runs on the host's system. */
export type ActionImageResolver = (
  platform: readonly PlatformProperty[],
  signal: AbortSignal,
) => Promise<UnpackedImage | undefined>;

/** Throws if images are asked for and cannot be had: a result made on the wrong system would be cached as right. */
export async function createActionImageResolver(options: ActionImagesOptions): Promise<ActionImageResolver> {
  const { patterns, properties, workDirectory, sandbox, log } = options;
  if (patterns.length === 0) return async () => undefined;
  const missingPrograms = ['skopeo', 'umoci'].filter((name) => !findProgram(name));
  if (!sandbox.supportsImages) throw imagesUnavailableError(`that needs bubblewrap, and ${sandbox.description}`);
  if (missingPrograms.length > 0)
    throw imagesUnavailableError(`the worker lacks ${missingPrograms.join(' and ')} (apt install skopeo umoci)`);
  const directory = join(workDirectory, 'images');
  const images = new ImageCache({ directory, ownerDir: directory, rootless: true, customize: addMountPoints });

  return async (platform, signal) => {
    const requested = new Map(platform).get(IMAGE_PROPERTY) ?? '';
    const isAllowed = patterns.some((pattern) => matchesImage(pattern, requested));
    if (!isAllowed && properties.some(([key, value]) => key === IMAGE_PROPERTY && matchesImage(value, requested)))
      return undefined;
    const name = parseImageProperty(requested);
    if (name === undefined) return undefined;
    if (isAllowed) return images.open(name, { isTrusted: true, signal, printLine: (line) => log.info(line) });
    // A server that does not match this property sends any image to any worker.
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
