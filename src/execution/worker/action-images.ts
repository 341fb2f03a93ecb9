import { join } from 'node:path';
import { Code, invalidArgument, KilnError, messageOf, quote } from '../../lib/errors.ts';
import { findProgram } from '../../lib/fs/files.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { IMAGE, matchesImage, type Property, parseImage } from '../../protocol/platform.ts';
import { type Image, Images } from './images.ts';
import { addMountPoints } from './sandbox/image-view.ts';
import type { Sandbox } from './sandbox/sandbox.ts';

export interface ActionImagesOptions {
  /** The images that may be pulled. */
  readonly patterns: readonly string[];
  /** What the operator offers. An image among these is one that the host's own system stands for. */
  readonly properties: readonly Property[];
  readonly workFolder: string;
  readonly sandbox: Sandbox;
  readonly log: Logger;
}

/** Gives the image that an action of this platform runs in, or undefined if it runs on the host's system. */
export type ActionImages = (platform: readonly Property[], signal: AbortSignal) => Promise<Image | undefined>;

/** Throws if images are asked for and cannot be had: a result made on the wrong system would be cached as right. */
export async function openActionImages(options: ActionImagesOptions): Promise<ActionImages> {
  const { patterns, properties, workFolder, sandbox, log } = options;
  if (patterns.length === 0) return async () => undefined;
  const lacking = ['skopeo', 'umoci'].filter((name) => !findProgram(name));
  if (!sandbox.takesImages) throw cannotRun(`that needs bubblewrap, and ${sandbox.description}`);
  if (lacking.length > 0) throw cannotRun(`the worker lacks ${lacking.join(' and ')} (apt install skopeo umoci)`);
  const folder = join(workFolder, 'images');
  const images = new Images({ folder, mark: folder, rootless: true, adapt: addMountPoints });

  return async (platform, signal) => {
    const wanted = new Map(platform).get(IMAGE) ?? '';
    const isAllowed = patterns.some((pattern) => matchesImage(pattern, wanted));
    if (!isAllowed && properties.some(([key, value]) => key === IMAGE && matchesImage(value, wanted))) return undefined;
    const name = nameOf(wanted);
    if (name === undefined) return undefined;
    if (isAllowed) return images.open(name, { isTrusted: true, signal, say: (line) => log.info(line) });
    // A server that does not match this property sends any image to any worker.
    throw new KilnError(Code.FAILED_PRECONDITION, `the worker's --container-image does not allow ${quote(wanted)}`);
  };
}

function nameOf(text: string): string | undefined {
  try {
    return parseImage(text);
  } catch (error) {
    throw invalidArgument(`action.platform: ${IMAGE}`, messageOf(error));
  }
}

function cannotRun(why: string): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, `cannot run actions in images (--container-image): ${why}`);
}
