import { finished, Readable } from 'node:stream';
import {
  type $Command,
  HeadBucketCommand,
  S3Client,
  type S3ClientResolvedConfig,
  type ServiceInputTypes,
  type ServiceOutputTypes,
} from '@aws-sdk/client-s3';
import { LRUCache } from 'lru-cache';
import { Semaphore } from '../../../lib/async/semaphore.ts';
import { type Clock, systemClock } from '../../../lib/clock.ts';
import { Code, KilnError } from '../../../lib/errors.ts';
import { formatFault } from '../../../lib/health/backend-check.ts';
import { formatDuration, MINUTE, SECOND } from '../../../lib/units.ts';
import { chooseS3Endpoint, findS3Region, type S3Address, type S3Region, usesPathStyle } from './s3-endpoint.ts';
import { explainS3Error, isMissingObjectError, S3CredentialsError, type S3Setup } from './s3-errors.ts';

export interface S3Options extends S3Address {
  /** With no keys, the SDK's credential chain is used. */
  readonly accessKey?: string;
  readonly secretKey?: string;
  /** The bucket's name. Each `{digest[i]}` in it is replaced by hex digit number i of the hash. */
  readonly bucket: string;
  readonly maxConnections: number;
  /** How long a request's socket may be idle, and how long a request may wait for a free connection. */
  readonly timeoutMs: number;
  readonly clock?: Clock;
}

export type S3Command<Input extends ServiceInputTypes, Output extends ServiceOutputTypes> = $Command<
  Input,
  Output,
  S3ClientResolvedConfig,
  ServiceInputTypes,
  ServiceOutputTypes
>;

const HASH_DIGIT_PLACEHOLDER = /\{digest\[(\d+)\]\}/g;
const CONNECTION_TIMEOUT = 10 * SECOND;
const DEFAULT_REGION: S3Region = { name: 'us-east-1', source: 'the default' };

/** An S3 client, with the bucket name template that spreads objects over one or more buckets. */
export class S3Buckets implements Disposable {
  /** Use `send` instead, except for a request that must not wait behind the others. */
  readonly client: S3Client;
  readonly setup: S3Setup;
  readonly clock: Clock;
  readonly #options: S3Options;
  /** The SDK would count the wait for a socket of its pool towards its connection timeout, so requests wait here. */
  readonly #connections: Semaphore;
  readonly #existingBuckets = new LRUCache<string, true>({
    max: 4096,
    ttl: MINUTE,
    fetchMethod: (Bucket) => this.send(new HeadBucketCommand({ Bucket })).then(() => true),
  });

  static async open(options: S3Options): Promise<S3Buckets> {
    // The SDK warns that its future releases will drop Node 20. package.json pins a release that still runs on it.
    process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
    const endpoint = chooseS3Endpoint(options);
    const hasKeys = Boolean(options.accessKey);
    // A config that has both an endpoint and keys may have nothing to do with AWS, so EC2's metadata is not asked.
    const region =
      findS3Region({ ...options, endpoint }) ??
      (endpoint && hasKeys ? undefined : await findSdkRegion()) ??
      DEFAULT_REGION;
    return new S3Buckets(options, { endpoint, region, hasKeys });
  }

  private constructor(options: S3Options, setup: S3Setup) {
    const { accessKey: accessKeyId, secretKey: secretAccessKey, maxConnections, clock = systemClock } = options;
    this.setup = setup;
    this.clock = clock;
    this.#options = options;
    this.#connections = new Semaphore(maxConnections, clock);
    const agent = { maxSockets: Number.POSITIVE_INFINITY, maxFreeSockets: maxConnections };
    this.client = new S3Client({
      endpoint: setup.endpoint,
      region: setup.region.name,
      ...(accessKeyId && secretAccessKey ? { credentials: { accessKeyId, secretAccessKey } } : {}),
      forcePathStyle: usesPathStyle({ ...options, endpoint: setup.endpoint }),
      // Many S3-compatible servers mishandle the SDK's checksums. A request's signature covers its body anyway.
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
      // The SDK opens a new connection for each request that has this header.
      expectContinueHeader: false,
      requestHandler: {
        connectionTimeout: CONNECTION_TIMEOUT,
        socketTimeout: options.timeoutMs,
        httpAgent: agent,
        httpsAgent: agent,
      },
    });
    if (!setup.hasKeys) markCredentialErrors(this.client);
  }

  /** Sends a request once a connection is free. If the response has a body, the caller must read or destroy it. */
  async send<Input extends ServiceInputTypes, Output extends ServiceOutputTypes>(
    command: S3Command<Input, Output>,
    abortSignal?: AbortSignal,
  ): Promise<Output> {
    const { bucket, maxConnections, timeoutMs } = this.#options;
    const release = await this.#connections.acquire(timeoutMs, abortSignal);
    if (!release) {
      const problem = `a request waited ${formatDuration(timeoutMs)} for one of the ${maxConnections} connections`;
      throw new KilnError(Code.UNAVAILABLE, `S3 bucket ${bucket}: ${problem}; raise max-connections, or add replicas`);
    }
    try {
      const response = await this.client.send(command, { abortSignal });
      if ('Body' in response && response.Body instanceof Readable) finished(response.Body, release);
      else release();
      return response;
    } catch (error) {
      release();
      throw error;
    }
  }

  getBucketName(hash: string): string {
    return this.#options.bucket.replace(HASH_DIGIT_PLACEHOLDER, (_, index) => hash.charAt(Number(index)));
  }

  /** Returns every bucket name that the template can expand to. */
  listBucketNames(): string[] {
    const { bucket } = this.#options;
    return [...new Set(bucket.match(HASH_DIGIT_PLACEHOLDER))].reduce(
      (names, placeholder) =>
        names.flatMap((name) => [...'0123456789abcdef'].map((digit) => name.replaceAll(placeholder, digit))),
      [bucket],
    );
  }

  /**
   * Resolves to undefined if the object does not exist. Any other failure throws, so that it is not taken for a miss.
   */
  ignoreNotFound<T>(request: Promise<T>): Promise<T | undefined> {
    return request.catch((error) => (isMissingObjectError(error) ? undefined : this.throwUnavailable(error)));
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
    const problem = formatFault(explainS3Error(error, this.setup));
    throw new KilnError(Code.UNAVAILABLE, `S3 bucket ${this.#options.bucket}: ${problem}`);
  };

  [Symbol.dispose](): void {
    this.client.destroy();
  }
}

/** Returns the region of the AWS profile or, failing that, of this EC2 instance. */
async function findSdkRegion(): Promise<S3Region | undefined> {
  const client = new S3Client({});
  try {
    return { name: await client.config.region(), source: 'the AWS profile or the instance' };
  } catch {
    return undefined;
  } finally {
    client.destroy();
  }
}

/** Gets the credentials before each request, so that a failure is known to be the chain's. The SDK caches them. */
function markCredentialErrors(client: S3Client): void {
  client.middlewareStack.add(
    (next) => async (request) => {
      await client.config.credentials().catch((error: unknown) => {
        throw new S3CredentialsError(error);
      });
      return next(request);
    },
    { step: 'initialize', name: 'markCredentialErrors' },
  );
}
