/* What Bazel's layout of the execution root says about a path in it. */

/** Matches the start of a path under `bazel-out`, and captures the configuration's name, such as `k8-fastbuild`. */
const CONFIGURATION_PREFIX = /^bazel-out\/([^/]+)/;
/** Captures the repository and the rest of a path in a runfiles tree. Old trees also list repositories under `external`. */
const RUNFILE = /\.runfiles\/(?:[^/]+\/external\/)?([^/]+)\/(.*)/s;

export function getConfiguration(path: string): string | undefined {
  return CONFIGURATION_PREFIX.exec(path)?.[1];
}

export function removeConfiguration(path: string): string {
  return path.replace(CONFIGURATION_PREFIX, '');
}

/** Whether a file was made during a build, or is in a runfiles tree and so may have been. */
export function mayBeGenerated(path: string): boolean {
  return path.startsWith('bazel-out/') || path.includes('/bazel-out/') || path.includes('.runfiles/');
}

/** Whether a file holds the workspace status, which `--stamp` makes an input. */
export function isStampFile(path: string): boolean {
  return path === 'bazel-out/stable-status.txt' || path === 'bazel-out/volatile-status.txt';
}

/** Whether a file holds arguments that are too long for a command line. */
export function isParamFile(path: string): boolean {
  return path.endsWith('.params') && path.startsWith('bazel-out/');
}

/** Whether Bazel writes a file itself from a list of other inputs, so that it changes when one is added or removed. */
export function isInputManifest(path: string): boolean {
  return /(\.params|\.cppmap|manifest|repo_mapping)$/i.test(path) && path.startsWith('bazel-out/');
}

/** Returns a runfile's path within its repository, or undefined if the file is not in a runfiles tree. */
export function getRunfilePath(path: string): string | undefined {
  return RUNFILE.exec(path)?.[2];
}

/** Returns an output's path within its repository, which is what `getRunfilePath` gives for its copy in a runfiles tree. */
export function toRunfilePath(output: string): string {
  return output.replace(/^bazel-out\/[^/]+\/[^/]+\/(external\/[^/]+\/)?/, '');
}

/**
 * Returns the path that a source has in the workspace, given its path there or in a runfiles tree. Under Bzlmod the name
 * of every repository but the main one has a `+` or a `~`.
 */
export function toSourcePath(path: string): string {
  const [, repository = '', rest] = RUNFILE.exec(path) ?? [];
  if (rest === undefined) return path;
  const isExternal = /[+~]/.test(repository) || path.includes(`/external/${repository}/`);
  return isExternal ? `external/${repository}/${rest}` : rest;
}

export function getFileName(path: string): string {
  return path.slice(path.lastIndexOf('/') + 1);
}
