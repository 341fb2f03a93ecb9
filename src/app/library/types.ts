/* The package's public types. This file imports nothing, so that users need no other package's types. */

/** Identifies a blob by its contents. */
export interface Digest {
  /** The blob's SHA-256 hash, in lowercase hexadecimal. */
  readonly hash: string;
  /** The blob's size in bytes. */
  readonly size: number;
}

/** The options of `connect`. */
export interface ClientOptions {
  /** The instance name to send with every call. The default is the empty name. */
  readonly instance?: string;
  /** An API key or a bearer token. */
  readonly apiKey?: string;
  /** The path of a PEM file with the CA certificate to verify the server with. */
  readonly serverCert?: string;
  /** The path of a PEM file with this client's certificate, for mutual TLS. */
  readonly clientCert?: string;
  /** The path of a PEM file with the private key for `clientCert`. */
  readonly clientKey?: string;
  /** An invocation id to send with every call. Kiln's web UI lists the calls as a build with this id. */
  readonly invocationId?: string;
}

/** The options of a call that can be aborted. */
export interface Abortable {
  /** Aborting this signal makes the call reject. */
  readonly signal?: AbortSignal;
}

/** A command for `Client.run` to execute remotely. */
export interface Action extends Abortable {
  /** The program and its arguments. They are not interpreted by a shell. */
  readonly args: readonly string[];
  /** The directory that the program starts in, as a digest from `uploadFolder`. The default is an empty directory. */
  readonly inputs?: Digest;
  /** The program's entire environment. Nothing is inherited, so most programs need `PATH` to be set here. */
  readonly env?: Readonly<Record<string, string>>;
  /** The files and directories to collect as outputs, relative to the directory that the program starts in. */
  readonly outputs?: readonly string[];
  /** The platform properties that the worker must have. */
  readonly platform?: Readonly<Record<string, string>>;
  /** How long the program may run, in milliseconds. The default is the server's limit. */
  readonly timeoutMs?: number;
  /** Whether to use the action cache. If false, the action always runs and is not cached. The default is true. */
  readonly cache?: boolean;
}

/** The result of an action. Its methods download from the server, so call them before closing the client. */
export interface ActionOutcome {
  /** The program's exit code. */
  readonly exitCode: number;
  /** Whether the result came from the action cache. */
  readonly cached: boolean;
  /** Returns the program's standard output, decoded as UTF-8. */
  stdout(options?: Abortable): Promise<string>;
  /** Returns the program's standard error, decoded as UTF-8. */
  stderr(options?: Abortable): Promise<string>;
  /** Downloads the action's outputs into the directory `folder`, which is created if there are any. */
  downloadOutputs(folder: string, options?: Abortable): Promise<void>;
}

/**
 * A client for one instance of a Remote Execution API server. It retries transient failures, and verifies every
 * download against its digest. A failure that the server reports is thrown as a `KilnError`.
 */
export interface Client {
  /** Uploads a blob and returns its digest. A string is encoded as UTF-8. */
  put(data: Uint8Array | string, options?: Abortable): Promise<Digest>;
  /** Downloads a whole blob into memory. Returns undefined if the server does not have it. */
  get(digest: Digest, options?: Abortable): Promise<Uint8Array | undefined>;
  /** Returns those of `digests` that the server does not have. */
  findMissing(digests: readonly Digest[], options?: Abortable): Promise<Digest[]>;
  /**
   * Uploads a directory tree and returns its root digest. Only the blobs that the server lacks are sent. Symlinks are
   * stored as symlinks, and are not followed.
   */
  uploadFolder(path: string, options?: Abortable): Promise<Digest>;
  /** Downloads the directory tree `root` into `path`, which is created if it does not exist. */
  downloadFolder(root: Digest, path: string, options?: Abortable): Promise<void>;
  /**
   * Runs an action and waits for its result. It resolves whatever the exit code is, and rejects if the action could not
   * be run or timed out. Aborting `action.signal` ends the wait, but does not cancel the action.
   */
  run(action: Action): Promise<ActionOutcome>;
  /** Closes the connection. */
  close(): void;
}

/** The options of `startServer`. */
export interface ServerOptions {
  /** The directory for the server's data. The default is a temporary directory, which `stop` removes. */
  readonly dataDir?: string;
  /** The maximum size of the cache, in bytes. The default is 10 GiB. */
  readonly maxSize?: number;
  /** The number of actions that the built-in worker runs at once, or 0 for no worker. The default is 1. */
  readonly slots?: number;
  /** The platform properties that the built-in worker offers, besides its operating system and architecture. */
  readonly platform?: Readonly<Record<string, string>>;
  /** Whether the built-in worker takes only the actions that ask for the `Pool` in `platform`. The default is false. */
  readonly reserved?: boolean;
  /** The platform properties to disregard in actions. A trailing `*` matches any suffix. */
  readonly ignoreProperties?: readonly string[];
  /** The gRPC port, on loopback. The default is any free port. */
  readonly port?: number;
  /** The HTTP port, on loopback. The default is any free port. */
  readonly httpPort?: number;
  /** The lowest level of message to log to stderr. The default is `warn`. */
  readonly logLevel?: 'debug' | 'info' | 'warn' | 'error' | 'silent';
}

/** A server that is running inside this process. */
export interface Server {
  /** The gRPC address, for `connect` or for Bazel. */
  readonly grpcUrl: string;
  /** The URL of the web UI and the HTTP cache. */
  readonly httpUrl: string;
  /** The lines to put in a .bazelrc so that Bazel uses this server. */
  readonly bazelrc: string;
  /** Stops the server, without waiting for running actions to finish. */
  stop(): Promise<void>;
}

/** The error that the library throws. It is only a type, so recognize one by its `name`. */
export interface KilnError extends Error {
  readonly name: 'KilnError';
  /** A gRPC status code, such as 5 for NOT_FOUND. */
  readonly code: number;
}
