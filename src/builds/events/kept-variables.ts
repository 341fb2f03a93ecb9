/**
 * Bazel sends the client's whole environment. Only the values of these variables, which identify the build's source,
 * are kept. They are grouped by the field of `BuildFacts` that they give, in order of preference.
 */
export const KEPT_VARIABLES = {
  user: ['GITHUB_ACTOR', 'USER'],
  branch: [
    'GITHUB_HEAD_REF',
    'GITHUB_REF_NAME',
    'BUILDKITE_BRANCH',
    'CI_COMMIT_REF_NAME',
    'CIRCLE_BRANCH',
    'BRANCH_NAME',
    'GIT_BRANCH',
  ],
  defaultBranch: [
    'CI_DEFAULT_BRANCH',
    'BUILDKITE_PIPELINE_DEFAULT_BRANCH',
    'GIT_REPO_DEFAULT_BRANCH',
    'DEFAULT_BRANCH',
  ],
  commit: ['GITHUB_SHA', 'BUILDKITE_COMMIT', 'CI_COMMIT_SHA', 'CIRCLE_SHA1', 'COMMIT_SHA', 'GIT_COMMIT'],
  repo: ['GITHUB_REPOSITORY', 'BUILDKITE_REPO', 'CI_PROJECT_URL', 'CIRCLE_REPOSITORY_URL', 'REPO_URL', 'GIT_URL'],
};

/** The last two say that the build is CI's, and which server has its repository. */
export const KEPT_VARIABLE_NAMES = new Set([...Object.values(KEPT_VARIABLES).flat(), 'CI', 'GITHUB_SERVER_URL']);
