/* The package's public types. They import nothing, so that a program needs no other package's types to use them. */

/** A blob's address: the SHA-256 of its bytes in lowercase hexadecimal, and their number. */
export interface Digest {
  readonly hash: string;
  readonly size: number;
}

export interface ClientOptions {
  readonly instance?: string;
  /** An API key or a token. */
  readonly apiKey?: string;
  /** Paths of PEM files: the authority that signed the server's certificate, and this client's own pair. */
  readonly serverCert?: string;
  readonly clientCert?: string;
  readonly clientKey?: string;
  /** Lists the calls under this build, in the web UI. */
  readonly invocationId?: string;
}

export interface Abortable {
  readonly signal?: AbortSignal;
}

export interface Action extends Abortable {
  /** The program and its arguments. No shell reads them. */
  readonly args: readonly string[];
  /** A folder from `uploadFolder`, in which the program starts. Without it, an empty one. */
  readonly inputs?: Digest;
  /** All that the program gets, so most want a `PATH`. */
  readonly env?: Readonly<Record<string, string>>;
  /** Files and folders, relative to where the program starts. */
  readonly outputs?: readonly string[];
  readonly platform?: Readonly<Record<string, string>>;
  readonly timeoutMs?: number;
  /** False runs it whatever the cache has, and keeps its result out of the cache. */
  readonly cache?: boolean;
}

export interface ActionOutcome {
  readonly exitCode: number;
  readonly cached: boolean;
  stdout(options?: Abortable): Promise<string>;
  stderr(options?: Abortable): Promise<string>;
  downloadOutputs(folder: string, options?: Abortable): Promise<void>;
}

/** One instance of any Remote Execution API server. Calls are retried, and what is downloaded is checked. */
export interface Client {
  put(data: Uint8Array | string, options?: Abortable): Promise<Digest>;
  /** Undefined if the server does not have it. */
  get(digest: Digest, options?: Abortable): Promise<Uint8Array | undefined>;
  findMissing(digests: readonly Digest[], options?: Abortable): Promise<Digest[]>;
  /** Sends only what the server lacks. Links stay links. */
  uploadFolder(path: string, options?: Abortable): Promise<Digest>;
  downloadFolder(root: Digest, path: string, options?: Abortable): Promise<void>;
  /** Resolves for any exit code, and throws if the action could not be run or timed out. An abort only ends the wait. */
  run(action: Action): Promise<ActionOutcome>;
  close(): void;
}

export interface ServerOptions {
  /** Without it, a temporary folder that goes when the server stops. */
  readonly dataDir?: string;
  /** Of the cache, in bytes. */
  readonly maxSize?: number;
  /** Actions that its worker runs at once: 1 unless this is given, and 0 for no worker. */
  readonly slots?: number;
  /** On loopback. Without them, free ones. */
  readonly port?: number;
  readonly httpPort?: number;
  /** What is logged to stderr: `warn` unless this is given. */
  readonly logLevel?: 'debug' | 'info' | 'warn' | 'error' | 'silent';
}

export interface Server {
  readonly grpcUrl: string;
  readonly httpUrl: string;
  /** Lines that point Bazel at it. */
  readonly bazelrc: string;
  /** Ends what is running without waiting for it. */
  stop(): Promise<void>;
}

/** What a failure is thrown as. `code` is a gRPC status code. */
export interface KilnError extends Error {
  readonly name: 'KilnError';
  readonly code: number;
}
