import { type EffectiveRole, roleGrants } from '../../transport/auth/roles.ts';
import { EXECUTION_LOG_BAZEL_VERSION, EXECUTION_LOG_BAZELRC_LINE } from '../execution-log/bazel-flag.ts';
import { BAZEL_4_EVENT_RETRIES, EVENT_RETRY_DELAY, REMOTE_RETRIES } from './retries.ts';
import { escapeBazelrcWord } from './words.ts';

/*
 * The one source of the lines that connect Bazel to a Kiln server. The banner, the commands and the web UI all call
 * `formatBazelrc`, so this module must run in a browser too.
 */

/** What a server offers to Bazel in one instance. */
export interface BazelServer {
  /** The gRPC address at which Bazel reaches the server. */
  readonly grpcUrl: string;
  /** The base URL of the web UI, or an empty string if there is none. */
  readonly webUrl: string;
  readonly instance: string;
  /** Whether the instance has a CAS, ByteStream and an action cache. Bazel needs all three. */
  readonly hasCache: boolean;
  /** Whether the action cache takes results from clients. */
  readonly acceptsResults: boolean;
  readonly executes: boolean;
  /** Whether a built-in worker or an autoscaled pool takes ordinary actions, so that a build will not wait in vain. */
  readonly hasWorker: boolean;
  readonly recordsBuilds: boolean;
  /** Whether a proxy is known to be in front of the gRPC port. Proxies refuse, drop or log a key in the address. */
  readonly isBehindProxy: boolean;
  readonly needsClientCert: boolean;
}

/** How Bazel proves who it is. Without `secret`, the lines have the word KEY or TOKEN for the user to replace. */
export type BazelCredential =
  | { readonly kind: 'none' }
  | { readonly kind: 'key' | 'token'; readonly secret?: string }
  /** `program` is the credential helper's path, which may start with `%workspace%`, or a name on the PATH. */
  | { readonly kind: 'helper'; readonly program: string };

export interface BazelUser {
  /** Without a role, the lines work for every role, and comments say what each role can add. */
  readonly role?: EffectiveRole;
  readonly credential: BazelCredential;
  /**
   * `any` gives one set for Bazel 4 and every later version. `recent` gives the set for Bazel 7 or later, which keeps
   * the credential out of the address, and outlasts a longer restart. The default is `any`, wherever that can work.
   */
  readonly bazel?: 'any' | 'recent';
  /** The paths of the TLS files on the user's machine, if they are known. */
  readonly tls?: { readonly serverCert?: string; readonly clientCert?: string; readonly clientKey?: string };
}

export const IMPORT_USER_BAZELRC = 'try-import %workspace%/user.bazelrc';

/**
 * Returns the lines of a bazelrc, the first of which say in which file they belong. Whatever is optional is commented
 * out. The result is empty if the server has nothing for Bazel.
 */
export function formatBazelrc(server: BazelServer, user: BazelUser): string[] {
  if (!server.hasCache && !server.recordsBuilds) return [];
  const isRecent = isForRecentBazel(server, user);
  return [
    ...formatHeading(user.credential, isRecent),
    ...formatCacheLines(server, user),
    ...formatEventLines(server, user.credential, isRecent),
    ...formatCredentialLines(server, user.credential, isRecent),
    ...formatTlsLines(server, user),
    ...formatRetryLines(server, isRecent),
    ...formatEventFileLines(server, user, isRecent),
  ];
}

function isForRecentBazel({ grpcUrl, isBehindProxy, recordsBuilds }: BazelServer, user: BazelUser): boolean {
  const { kind } = user.credential;
  if (kind === 'helper' || user.bazel === 'recent') return true;
  if (kind === 'none' || !recordsBuilds) return false;
  // Bazel 4 can send a credential with its events only in the address, and that of a Unix socket has no place for one.
  return grpcUrl.startsWith('unix:') || (isBehindProxy && user.bazel !== 'any');
}

function formatHeading(credential: BazelCredential, isRecent: boolean): string[] {
  const versions = `For Bazel ${isRecent ? 7 : 4} or later.`;
  if (credential.kind === 'none' || credential.kind === 'helper') return [`# ${versions} Paste this into .bazelrc.`];
  const replacement = credential.secret ? '' : `, with your ${credential.kind} in place of ${getSecret(credential)}`;
  return [
    `# ${versions} Paste this into user.bazelrc${replacement}.`,
    `# It holds a secret, so list that file in .gitignore, and end .bazelrc with: ${IMPORT_USER_BAZELRC}`,
  ];
}

function formatCacheLines(server: BazelServer, { role, credential }: BazelUser): string[] {
  const { grpcUrl, instance, hasCache, acceptsResults, executes, hasWorker } = server;
  if (!hasCache) return [];
  const executor = `build --remote_executor=${grpcUrl}`;
  const mayExecute = executes && role !== undefined && roleGrants(role, 'execute');
  const mayWrite = acceptsResults && role !== undefined && roleGrants(role, 'write');
  return keepIfTrue(
    instance !== '' && `build --remote_instance_name=${escapeBazelrcWord(instance)}`,
    `build --remote_cache=${grpcUrl}`,
    // Bazel warns if it is to upload results and may not.
    !mayWrite && 'build --noremote_upload_local_results',
    // This is Bazel's default, but the workspace's .bazelrc may have the line above, for its other users.
    mayWrite && credential.kind !== 'none' && 'build --remote_upload_local_results',
    mayExecute && hasWorker && ['# Remove the next line to run actions on your own machine.', executor],
    mayExecute && !hasWorker && ['# To run actions on workers, once one has joined:', `# ${executor}`],
    !role && executes && ['# With the role execute, write or admin, to run actions on workers:', `# ${executor}`],
    !role &&
      acceptsResults && [
        '# With the role write or admin, to cache the results of local actions:',
        '# build --remote_upload_local_results',
      ],
  );
}

function formatEventLines(server: BazelServer, credential: BazelCredential, isRecent: boolean): string[] {
  const { grpcUrl, webUrl, recordsBuilds } = server;
  if (!recordsBuilds) return [];
  // Bazel does not send --remote_header with its events, and Bazel 4 has no --bes_header. Every version sends what is
  // before the @ of an address.
  const isInAddress = !isRecent && (credential.kind === 'key' || credential.kind === 'token');
  return keepIfTrue(
    `build --bes_backend=${isInAddress ? grpcUrl.replace('://', () => `://${getSecret(credential)}@`) : grpcUrl}`,
    webUrl !== '' && `build --bes_results_url=${webUrl}/invocation/`,
  );
}

function formatCredentialLines(server: BazelServer, credential: BazelCredential, isRecent: boolean): string[] {
  if (credential.kind === 'none') return [];
  if (credential.kind === 'helper') {
    // The host keeps Bazel from asking the helper about other servers. Its patterns cannot name an IPv6 address.
    const [, host] = /^grpcs?:\/\/([\w.-]+)/.exec(server.grpcUrl) ?? [];
    return [`build --credential_helper=${host ? `${host}=` : ''}${escapeBazelrcWord(credential.program)}`];
  }
  const secret = getSecret(credential);
  const header = credential.kind === 'key' ? `x-buildbuddy-api-key=${secret}` : `"authorization=Bearer ${secret}"`;
  return keepIfTrue(
    server.hasCache && `build --remote_header=${header}`,
    server.recordsBuilds && isRecent && `build --bes_header=${header}`,
  );
}

function formatTlsLines({ grpcUrl, needsClientCert }: BazelServer, { tls = {} }: BazelUser): string[] {
  if (!grpcUrl.startsWith('grpcs:')) return [];
  const { serverCert, clientCert, clientKey } = tls;
  const formatPair = (cert: string, key: string): string =>
    `build --tls_client_certificate=${escapeBazelrcWord(cert)} --tls_client_key=${escapeBazelrcWord(key)}`;
  const caLines = serverCert
    ? [`build --tls_certificate=${escapeBazelrcWord(serverCert)}`]
    : ["# If a private CA signed the server's certificate:", '# build --tls_certificate=CA.crt'];
  if (clientCert && clientKey) return [...caLines, formatPair(clientCert, clientKey)];
  if (!needsClientCert) return caLines;
  return [
    ...caLines,
    '# The server requires a client certificate. Name your own:',
    formatPair('CLIENT.crt', 'CLIENT.key'),
  ];
}

function formatRetryLines({ hasCache, recordsBuilds }: BazelServer, isRecent: boolean): string[] {
  return keepIfTrue(
    (hasCache || isRecent) && '# Retry for long enough to outlast a restart of the server.',
    hasCache && `build ${REMOTE_RETRIES}`,
    recordsBuilds && isRecent && `build ${EVENT_RETRY_DELAY}`,
    recordsBuilds &&
      !isRecent && [
        '# Build events outlast only a restart of about 5 s. For a longer one, add this with Bazel 7 or later:',
        `# build ${EVENT_RETRY_DELAY}`,
        '# Or this with Bazel 4:',
        `# startup ${BAZEL_4_EVENT_RETRIES}`,
      ],
  );
}

/** Returns the lines about the files that Bazel uploads with its events. */
function formatEventFileLines(server: BazelServer, { role, credential }: BazelUser, isRecent: boolean): string[] {
  if (!server.hasCache || !server.recordsBuilds) return [];
  const uploadNone = 'build --experimental_build_event_upload_strategy=local';
  // A reader uploads these files within an allowance, to which an anonymous caller could not be held.
  if (role === 'read' && credential.kind === 'none') {
    return ['# Without a credential, the profile and the logs of local tests cannot be uploaded.', uploadNone];
  }
  // Bazel 4 uploads the outputs of its targets too, and does not show why the server refused one.
  const mayExceedAllowance = role === 'read' && !isRecent;
  return keepIfTrue(
    mayExceedAllowance && ["# If Bazel 4 exits 38 because a file is over a reader's allowance:", `# ${uploadNone}`],
    `# With Bazel ${EXECUTION_LOG_BAZEL_VERSION} or later, to name the file behind each miss (and put /bazel-* in .gitignore):`,
    `# ${EXECUTION_LOG_BAZELRC_LINE}`,
  );
}

function getSecret({ kind, secret }: { kind: 'key' | 'token'; secret?: string }): string {
  return secret ?? kind.toUpperCase();
}

function keepIfTrue(...lines: (string | string[] | false)[]): string[] {
  return lines.flat().filter((line) => line !== false);
}
