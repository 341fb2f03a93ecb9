import { parseRepo } from './git-names.ts';

/** A user name and a password or token, for fetching over HTTP. */
export interface GitLogin {
  readonly user: string;
  readonly password: string;
}

/** A git remote and the credentials to fetch it with. */
export interface GitAccess {
  /** The repository's address, in any form that `parseRepo` accepts. */
  readonly repo: string;
  readonly login?: GitLogin;
  /** Whether git may use the config, credential helpers and SSH keys of the system user that runs it. */
  readonly useSystemGitCredentials: boolean;
}

/** These variables hide the user's and the system's git config, and with it their credentials. */
const IGNORE_USER_CONFIG = { HOME: '/dev/null', GIT_CONFIG_GLOBAL: '/dev/null', GIT_CONFIG_NOSYSTEM: '1' };
/** The variables that git inherits when it may not use the system's credentials. */
const NETWORK_VARIABLES = /^(PATH|(https?|all|no)_proxy|SSL_CERT_\w+|GIT_SSL_CAINFO)$/i;
/** An inline credential helper. Git appends the operation as an argument, which the final `#` comments out. */
const CREDENTIAL_HELPER = `!printf 'username=%s\\npassword=%s\\n' "$KILN_GIT_USER" "$KILN_GIT_PASSWORD" #`;

/**
 * Returns the environment for running git in the bare repository `gitDir`, with the remote configured as `origin`. All
 * configuration goes in variables, because other users of the machine could read a password in an argument or a file.
 */
export function createGitEnvironment(
  { repo, login, useSystemGitCredentials }: GitAccess,
  gitDir: string,
  moreSettings: Readonly<Record<string, string>> = {},
): NodeJS.ProcessEnv {
  // `sshUrl` is set only for an SSH address. SSH needs the system user's keys, so without them git tries HTTPS.
  const { url = '', sshUrl = url } = parseRepo(repo);
  const inherited = Object.entries(process.env).filter(
    ([name]) => useSystemGitCredentials || NETWORK_VARIABLES.test(name),
  );
  const settings = Object.entries({
    ...moreSettings,
    'remote.origin.url': useSystemGitCredentials ? sshUrl : url,
    // Automatic garbage collection runs in the foreground, so that it does not outlive the command.
    'gc.autoDetach': 'false',
    // Abort a transfer that stays under 1 byte per second for 120 seconds.
    'http.lowSpeedLimit': '1',
    'http.lowSpeedTime': '120',
    // The helper is scoped to the remote's origin, so a redirect to another host does not receive the password.
    ...(login && /^http/.test(url) && { [`credential.${new URL(url).origin}.helper`]: CREDENTIAL_HELPER }),
  });
  const configVariables = settings.flatMap(([key, value], index) => [
    [`GIT_CONFIG_KEY_${index}`, key],
    [`GIT_CONFIG_VALUE_${index}`, value],
  ]);
  return {
    ...Object.fromEntries([...inherited, ...configVariables]),
    ...(!useSystemGitCredentials && IGNORE_USER_CONFIG),
    ...(login && { KILN_GIT_USER: login.user, KILN_GIT_PASSWORD: login.password }),
    GIT_CONFIG_COUNT: String(settings.length),
    GIT_DIR: gitDir,
    GIT_TERMINAL_PROMPT: '0',
    // Forbid local paths and remote helpers such as `ext::`, even as the target of a redirect.
    GIT_ALLOW_PROTOCOL: useSystemGitCredentials ? 'https:http:git:ssh' : 'https:http:git',
  };
}
