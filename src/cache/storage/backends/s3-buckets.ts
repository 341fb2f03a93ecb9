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
  /** `{digest[i]}` in it stands for a hash's digit number i. */
  readonly bucket: string;
  /** The longest silence of a request. */
  readonly timeoutMs: number;
}

const HASH_DIGIT_PLACEHOLDER = /\{digest\[(\d+)\]\}/g;

/** A bucket, or a family of them, and the client for it. */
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
    // package.json holds the SDK at a version that runs on Node 20, so its warning about later ones does not apply.
    process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
    this.client = new S3Client({
      endpoint,
      region,
      credentials: { accessKeyId: accessKey, secretAccessKey: secretKey },
      forcePathStyle: true,
      // Many servers that speak S3 mishandle the SDK's own checksums, and Kiln hashes what it reads.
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

  listBucketNames(): string[] {
    const placeholders = new Set(this.#template.match(HASH_DIGIT_PLACEHOLDER));
    return [...placeholders].reduce(
      (names, placeholder) =>
        names.flatMap((name) => [...'0123456789abcdef'].map((digit) => name.replaceAll(placeholder, digit))),
      [this.#template],
    );
  }

  /** Undefined if the object is not there. Any other failure is UNAVAILABLE, never a miss. */
  async ignoreNotFound<T>(request: Promise<T>): Promise<T | undefined> {
    try {
      return await request;
    } catch (error) {
      if (error instanceof S3ServiceException && ['NotFound', 'NoSuchKey'].includes(error.name)) return undefined;
      return this.throwUnavailable(error);
    }
  }

  /** The answer to a HEAD is the same for a missing object and a missing bucket. */
  async assertBucketExists(name: string): Promise<void> {
    await this.#existingBuckets.fetch(name).catch(this.throwUnavailable);
  }

  readonly throwUnavailable = (error: unknown): never => {
    if (error instanceof KilnError || (error instanceof Error && error.name === 'AbortError'))
      throw KilnError.from(error);
    throw new KilnError(Code.UNAVAILABLE, `S3 bucket ${this.#template}: ${describeFailure(error)}`);
  };

  [Symbol.dispose](): void {
    this.client.destroy();
  }
}

function describeFailure(error: unknown): string {
  if (!(error instanceof S3ServiceException)) return errorMessage(error);
  // The SDK's word for an answer with no body, such as any to a HEAD. Its status is then all there is to go by.
  if (error.message !== 'UnknownError') return `${error.name}: ${error.message}`;
  const status = error.$metadata.httpStatusCode ?? 0;
  const advice = status === 403 ? '; check the keys, and that they may read and list the bucket' : '';
  return `it answered ${formatHttpStatus(status)}${advice}`;
}
