import { yieldIfDue } from '../async/yield.ts';
import { GzipReader, startsWithGzipMember } from '../compression/gzip-reader.ts';
import { Decompressor } from '../compression/zstd.ts';
import { NOT_A_FRAME, startsWithZstdFrame } from '../compression/zstd-frames.ts';
import { DataMismatchError } from '../errors.ts';
import { formatSize, MiB } from '../units.ts';
import { MaskedStream, type Masker } from './masking.ts';

/** Why a file must not be published: it has a secret, or its compressed content could not all be searched. */
export type SecretFinding = 'secret' | 'damaged' | 'too large';

/** Compressed content is searched up to this size, plus `MAX_EXPANSION` times the compressed bytes read so far. */
const BASE_CONTENT_SIZE = 64 * MiB;
const MAX_EXPANSION = 200;
const MAGIC_LENGTH = 4;

/** Says why a file could not be searched, in words that follow its name. */
export const UNSEARCHABLE_REASONS = {
  damaged: 'starts as zstd or gzip but does not decompress',
  'too large': `expands to more than ${formatSize(BASE_CONTENT_SIZE)} plus ${MAX_EXPANSION} times its size`,
} as const;

export interface SecretScannerOptions {
  /** Is told of the additional memory that decompression needs, and may throw to refuse it. */
  readonly reserve?: (bytes: number) => void;
  readonly signal?: AbortSignal;
}

/**
 * Searches one file for secrets as it streams by. If the file is zstd or gzip, as Bazel's execution log and profile
 * are, its content is searched too. A file that is merely cut short passes, since all that it holds has been searched.
 * So does one with other data after its compressed part, such as a kernel image.
 */
export class SecretScanner implements Disposable {
  readonly #plain: MaskedStream;
  readonly #content: MaskedStream;
  readonly #options: SecretScannerOptions;
  #finding: SecretFinding | undefined;
  /** The file's first bytes, until there are enough to tell its format. */
  #head: Uint8Array | undefined = new Uint8Array(0);
  #zstd: Decompressor | undefined;
  #gzip: GzipReader | undefined;
  #contentBudget = BASE_CONTENT_SIZE;

  constructor(masker: Masker, options: SecretScannerOptions = {}) {
    this.#plain = new MaskedStream(masker);
    this.#content = new MaskedStream(masker);
    this.#options = options;
  }

  /** Searches the file's next bytes, and returns what has been found so far. Await it before the next call. */
  async push(chunk: Uint8Array): Promise<SecretFinding | undefined> {
    if (this.#finding) return this.#finding;
    this.#plain.push(chunk);
    if (this.#plain.hasMasked) this.#finding = 'secret';
    else {
      const data = this.#head ? this.#detectFormat(this.#head, chunk) : chunk;
      this.#contentBudget += MAX_EXPANSION * chunk.length;
      if (this.#zstd) await this.#searchZstd(this.#zstd, data);
      else if (this.#gzip) await this.#searchGzip(this.#gzip, data);
    }
    return this.#finding;
  }

  [Symbol.dispose](): void {
    this.#zstd?.[Symbol.dispose]();
    this.#gzip?.[Symbol.dispose]();
  }

  /** Opens a decompressor once the magic number is known. Returns all of the file's bytes so far. */
  #detectFormat(head: Uint8Array, chunk: Uint8Array): Uint8Array {
    const data = head.length > 0 ? Buffer.concat([head, chunk]) : chunk;
    this.#head = data.length < MAGIC_LENGTH ? Buffer.from(data) : undefined;
    if (this.#head) return data;
    if (startsWithZstdFrame(data)) this.#zstd = new Decompressor(Number.POSITIVE_INFINITY, this.#options.reserve);
    else if (startsWithGzipMember(data)) this.#gzip = this.#openGzip();
    return data;
  }

  #openGzip(): GzipReader {
    return new GzipReader((content) => {
      this.#searchContent(content);
      if (this.#finding || this.#options.signal?.aborted) this.#gzip?.[Symbol.dispose]();
    });
  }

  async #searchGzip(gzip: GzipReader, data: Uint8Array): Promise<void> {
    await gzip.push(data).catch((error) => {
      if (!(error instanceof DataMismatchError)) throw error;
      this.#finding ??= 'damaged';
    });
    this.#options.signal?.throwIfAborted();
  }

  async #searchZstd(zstd: Decompressor, data: Uint8Array): Promise<void> {
    try {
      for (const content of zstd.push(data)) {
        this.#searchContent(content);
        if (this.#finding) return;
        await yieldIfDue();
        this.#options.signal?.throwIfAborted();
      }
    } catch (error) {
      if (!(error instanceof DataMismatchError)) throw error;
      // This error comes only between frames, when all of the content before it has been searched.
      if (!error.message.endsWith(NOT_A_FRAME)) this.#finding = 'damaged';
      zstd[Symbol.dispose]();
      this.#zstd = undefined;
    }
  }

  #searchContent(content: Uint8Array): void {
    this.#content.push(content);
    this.#contentBudget -= content.length;
    if (this.#content.hasMasked) this.#finding = 'secret';
    else if (this.#contentBudget < 0) this.#finding = 'too large';
  }
}
