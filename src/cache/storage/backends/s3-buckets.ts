import { HeadBucketCommand, S3Client, S3ServiceException } from '@aws-sdk/client-s3';
import { LRUCache } from 'lru-cache';
import { Code, errorMessage, KilnError } from '../../../lib/errors.ts';
import { formatHttpStatus } from '../../../lib/net/http-status.ts';
import { MINUTE, SECOND } from '../../../lib/units.ts';

export interface S3Options {
  readonly endpoint: string;
  readonly region: string;
  readonly accessKey: string;
  readonly secretKey: string;
  /** The bucket's name. Each `{digest[i]}` in it is replaced by hex digit number i of the hash. */
  readonly bucket: string;
  /** How long a request's socket may be idle before the request fails. */
  readonly timeoutMs: number;
}

const HASH_DIGIT_PLACEHOLDER = /\{digest\[(\d+)\]\}/g;

/** An S3 client, with the bucket name template that spreads objects over one or more buckets. */
export class S3Buckets implements Disposable {
  readonly client: S3Client;
  readonly #template: string;
  readonly #existingBuckets = new LRUCache<string, true>({
    max: 4096,
    ttl: MINUTE,
    fetchMethod: (Bucket) => this.client.send(new HeadBucketCommand({ Bucket })).then(() => true),
  });

  constructor({ endpoint, region, accessKey, secretKey, bucket, timeoutMs }: S3Options) {
    this.#template = bucket;
    // The SDK warns that its future releases will drop Node 20. package.json pins a release that still runs on it.
    process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
    this.client = new S3Client({
      endpoint,
      region,
      credentials: { accessKeyId: accessKey, secretAccessKey: secretKey },
      forcePathStyle: true,
      // Many S3-compatible servers mishandle the SDK's checksums. Kiln verifies the hash of what it reads anyway.
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
      requestHandler: {
        connectionTimeout: 30 * SECOND,
        socketTimeout: timeoutMs,
        httpAgent: { maxSockets: 256 },
        httpsAgent: { maxSockets: 256 },
      },
    });
  }

  getBucketName(hash: string): string {
    return this.#template.replace(HASH_DIGIT_PLACEHOLDER, (_, index) => hash.charAt(Number(index)));
  }

  /** Returns every bucket name that the template can expand to. */
  listBucketNames(): string[] {
    const placeholders = new Set(this.#template.match(HASH_DIGIT_PLACEHOLDER));
    return [...placeholders].reduce(
      (names, placeholder) =>
        names.flatMap((name) => [...'0123456789abcdef'].map((digit) => name.replaceAll(placeholder, digit))),
      [this.#template],
    );
  }

  /**
   * Resolves to undefined if the object does not exist. Any other failure throws, so that it is not taken for a miss.
   */
  async ignoreNotFound<T>(request: Promise<T>): Promise<T | undefined> {
    try {
      return await request;
    } catch (error) {
      if (error instanceof S3ServiceException && ['NotFound', 'NoSuchKey'].includes(error.name)) return undefined;
      return this.throwUnavailable(error);
    }
  }

  /** Tells a missing bucket from a missing object, which HeadObject reports alike. A success is cached for a minute. */
  async assertBucketExists(name: string): Promise<void> {
    await this.#existingBuckets.fetch(name).catch(this.throwUnavailable);
  }

  /** Rethrows an SDK error as UNAVAILABLE. Kiln's own errors and cancellations keep their codes. */
  readonly throwUnavailable = (error: unknown): never => {
    if (error instanceof KilnError || (error instanceof Error && error.name === 'AbortError')) {
      throw KilnError.from(error);
    }
    throw new KilnError(Code.UNAVAILABLE, `S3 bucket ${this.#template}: ${describeFailure(error)}`);
  };

  [Symbol.dispose](): void {
    this.client.destroy();
  }
}

function describeFailure(error: unknown): string {
  if (!(error instanceof S3ServiceException)) return errorMessage(error);
  // The SDK says "UnknownError" when a response has no body, as with any HEAD. Only the HTTP status is known then.
  if (error.message !== 'UnknownError') return `${error.name}: ${error.message}`;
  const status = error.$metadata.httpStatusCode ?? 0;
  const advice = status === 403 ? '; check the keys, and that they may read and list the bucket' : '';
  return `it answered ${formatHttpStatus(status)}${advice}`;
}
