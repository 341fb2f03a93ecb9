/** Each of these variables is set by one CI service. Redaction hides their values, so only their presence counts. */
const SERVICE_VARIABLES = [
  'GITHUB_ACTIONS',
  'GITLAB_CI',
  'BUILDKITE',
  'CIRCLECI',
  'JENKINS_NODE_COOKIE',
  'JENKINS_SERVER_COOKIE',
  'TEAMCITY_VERSION',
  'TF_BUILD',
  'CODEBUILD_BUILD_ID',
  'BITBUCKET_BUILD_NUMBER',
  'TRAVIS',
];

/** Returns the variables of the Bazel client, which it passes to its server as options. */
export function parseClientVariables(args: readonly string[]): Map<string, string> {
  const matches = args.map((argument) => /^--client_env=([^=]*)=(.*)/s.exec(argument) ?? []);
  return new Map(matches.map(([, name = '', value = '']) => [name, value]));
}

export function hasCiVariables(variables: ReadonlyMap<string, string>): boolean {
  return (
    !/^(?:|0|false|no|off)$/i.test(variables.get('CI') ?? '') || SERVICE_VARIABLES.some((name) => variables.has(name))
  );
}

/** `GITHUB_REPOSITORY` has no host. This returns the whole address of a repository on GitHub Enterprise. */
export function findEnterpriseRepo(variables: ReadonlyMap<string, string>): string | undefined {
  const server = variables.get('GITHUB_SERVER_URL') ?? '';
  const name = variables.get('GITHUB_REPOSITORY');
  return name && /^https?:\/\/(?!github\.com\/?$)/.test(server) ? `${server.replace(/\/$/, '')}/${name}` : undefined;
}
