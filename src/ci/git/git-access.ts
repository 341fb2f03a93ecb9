import { parseRepo } from './git-names.ts';

export interface GitLogin {
  readonly user: string;
  readonly password: string;
}

export interface GitAccess {
  readonly repo: string;
  readonly login?: GitLogin;
  /** Git then has the settings, helpers and SSH keys of the user that runs it. */
  readonly useSystemGitCredentials: boolean;
}

/** Git reads nothing of its user, and so has none of that user's credentials. */
const IGNORE_USER_CONFIG = { HOME: '/dev/null', GIT_CONFIG_GLOBAL: '/dev/null', GIT_CONFIG_NOSYSTEM: '1' };
const NETWORK_VARIABLES = /^(PATH|(https?|all|no)_proxy|SSL_CERT_\w+|GIT_SSL_CAINFO)$/i;
const CREDENTIAL_HELPER = `!printf 'username=%s\\npassword=%s\\n' "$KILN_GIT_USER" "$KILN_GIT_PASSWORD" #`;

/**
 * The variables under which git, in the bare repository `folder`, has the repository as its `origin`. Nothing of that is
 * in an argument or a file, where other users of the machine could read a password.
 */
export function createGitEnvironment(
  { repo, login, useSystemGitCredentials }: GitAccess,
  gitDir: string,
): NodeJS.ProcessEnv {
  const { url = '', sshUrl = url } = parseRepo(repo);
  const inherited = Object.entries(process.env).filter(
    ([name]) => useSystemGitCredentials || NETWORK_VARIABLES.test(name),
  );
  const settings = Object.entries({
    'remote.origin.url': useSystemGitCredentials ? sshUrl : url,
    'gc.autoDetach': 'false',
    'http.lowSpeedLimit': '1',
    'http.lowSpeedTime': '120',
    // For that host alone, so a redirect does not take the password along.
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
    // Also after a redirect, no path of the host and no helper program is a repository.
    GIT_ALLOW_PROTOCOL: useSystemGitCredentials ? 'https:http:git:ssh' : 'https:http:git',
  };
}
