import { posix } from 'node:path';
import type { DescMessage, MessageShape } from '@bufbuild/protobuf';
import { LRUCache } from 'lru-cache';
import { type BlobStore, readBlobs, readMessage } from '../../cache/storage/blob-store.ts';
import { asBuffer } from '../../lib/bytes.ts';
import { Code, hasCode } from '../../lib/errors.ts';
import { MiB } from '../../lib/units.ts';
import { type Digest, parseDigest } from '../../protocol/digest.ts';
import {
  type Action,
  ActionSchema,
  type Command,
  CommandSchema,
  type Directory,
  DirectorySchema,
} from '../../protocol/proto/reapi.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import type { ActionRef } from './views.ts';

export type BlobReader = Pick<BlobStore, 'read' | 'readMany' | 'findMissing'>;

/** Returns an instance's CAS, or undefined if this server has none for it. */
export type BlobsByInstance = (instance: string) => BlobReader | undefined;

/** An action with its command, as read from the CAS. */
export interface ActionDefinition {
  readonly action: Action;
  readonly command: Command;
  readonly inputRoot: Digest;
  /** The declared output paths, sorted and relative to the working directory. */
  readonly outputs: readonly string[];
}

const MAX_MESSAGE_SIZE = 16 * MiB;
const MAX_TEXT_SIZE = 2 * MiB;
/** The cache of definitions holds this many bytes of encoded commands. */
const MAX_CACHED_BYTES = 8 * MiB;
const DEFINITION_OVERHEAD = 512;

/**
 * Reads actions and their input directories from the CAS. A message that is missing or malformed reads as undefined.
 */
export class ActionReader {
  readonly #getBlobStore: BlobsByInstance;
  readonly #signal: AbortSignal;
  readonly #definitions = new LRUCache<string, { definition: ActionDefinition | undefined }>({
    maxSize: MAX_CACHED_BYTES,
    sizeCalculation: ({ definition }) => DEFINITION_OVERHEAD + Number(definition?.action.commandDigest?.sizeBytes ?? 0),
  });

  constructor(getBlobStore: BlobsByInstance, signal: AbortSignal) {
    this.#getBlobStore = getBlobStore;
    this.#signal = signal;
  }

  /** `action` is the action's digest, as `[FUNCTION/]HASH/SIZE`. */
  async readDefinition({
    instance,
    action,
  }: Pick<ActionRef, 'instance' | 'action'>): Promise<ActionDefinition | undefined> {
    const key = `${action} ${instance}`;
    const cached = this.#definitions.get(key);
    if (cached) return cached.definition;
    const definition = await this.#readDefinition(instance, parseDigestText(action, 'action'));
    this.#definitions.set(key, { definition });
    return definition;
  }

  readDirectory(instance: string, digest: Digest): Promise<Directory | undefined> {
    return this.#read(instance, DirectorySchema, digest);
  }

  /** Reads a small file. A large one reads as undefined. */
  async readText(instance: string, digest: Digest): Promise<string | undefined> {
    const blobs = this.#getBlobStore(instance);
    if (!blobs || digest.size > MAX_TEXT_SIZE) return undefined;
    const [data] = (await readBlobs(blobs, [digest], this.#signal).catch(ignoreInvalid)) ?? [];
    return data && asBuffer(data).toString();
  }

  async #readDefinition(instance: string, digest: Digest): Promise<ActionDefinition | undefined> {
    const action = await this.#read(instance, ActionSchema, digest);
    if (!action) return undefined;
    try {
      const inputRoot = parseDigest(action.inputRootDigest, 'input_root_digest', digest.fn);
      const command = await this.#read(
        instance,
        CommandSchema,
        parseDigest(action.commandDigest, 'command_digest', digest.fn),
      );
      if (!command) return undefined;
      const { outputPaths, outputFiles, outputDirectories } = command;
      return {
        action,
        command,
        inputRoot,
        outputs: (outputPaths.length > 0 ? outputPaths : [...outputFiles, ...outputDirectories]).toSorted(),
      };
    } catch (error) {
      return ignoreInvalid(error);
    }
  }

  async #read<Schema extends DescMessage>(
    instance: string,
    schema: Schema,
    digest: Digest,
  ): Promise<MessageShape<Schema> | undefined> {
    this.#signal.throwIfAborted();
    const blobs = this.#getBlobStore(instance);
    const source = { field: schema.name, maxSize: MAX_MESSAGE_SIZE, signal: this.#signal };
    return blobs && readMessage(blobs, schema, digest, source).catch(ignoreInvalid);
  }
}

/** Returns an action's output paths relative to the input root, which is how other actions name them as inputs. */
export function getRootRelativeOutputs({ command, outputs }: ActionDefinition): readonly string[] {
  return command.workingDirectory ? outputs.map((path) => posix.join(command.workingDirectory, path)) : outputs;
}

function ignoreInvalid(error: unknown): undefined {
  if (hasCode(error, Code.INVALID_ARGUMENT)) return undefined;
  throw error;
}
