import { expect } from 'vitest';
import { Repos } from '../../src/protocol/proto/repos.ts';
import { api, apiRequest } from './builds.ts';
import { deliver, gitHub, pulled, pushed, TOKEN } from './github.ts';
import { repository } from './runs.ts';

export const RECYCLED = ['--workspaces', 'recycled'];
const ALWAYS = { push: { branches: ['*'] }, pull_request: { branches: ['*'] } };

/** A workflow file, from each action's script or fields by its name. JSON is YAML too. */
export function workflow(actions) {
  const described = Object.entries(actions).map(([name, given]) => {
    const { run, ...fields } = typeof given === 'string' ? { run: given } : given;
    return { name, triggers: ALWAYS, steps: [run].flat().map((run) => ({ run })), ...fields };
  });
  return { 'buildbuddy.yaml': JSON.stringify({ actions: described }) };
}

/** A repository with these files on a stand-in for GitHub, which `server` has been told of. */
export async function project(server, files, { example, app, request } = {}) {
  const repo = repository({ files, example });
  const hub = await gitHub(repo, { app });
  const credentials = app ? { appId: app.id, appKey: app.key } : { token: TOKEN };
  const [admin, key] = [server.admin ?? server.client, server.keys?.read];
  const add = (more) =>
    admin.call(Repos.method.addRepo, { url: hub.url, githubApi: hub.apiUrl, ...credentials, ...more });
  const hook = await add(request);
  const page = () => api(server, '/repo', { name: hub.name, key });
  return {
    ...{ repo, hub, hook, add, page },
    setSecret: (name, value) => admin.call(Repos.method.setSecret, { repo: hub.name, name, value }),
    runs: async (branch = '') => (await api(server, '/repo/runs', { name: hub.name, branch, key })).rows,
    logOf: async ({ id }) => (await apiRequest(server, `/builds/${id}/log`, { key })).text,
    /** Commits any `changes`, pushes, and tells the server. Returns the commit. */
    async push(ref, changes) {
      if (changes) repo.commit(changes);
      const commit = hub.push(ref);
      expect(await deliver(hook, pushed(ref, commit))).toMatchObject({ status: 202 });
      return commit;
    },
    /** The same for a pull request, whose commit is on top of `from`. Returns what GitHub would say of it. */
    async propose(changes, { from = 'main', action = 'opened', ...given } = {}) {
      repo.git('switch', '--quiet', '--detach', from);
      repo.commit(changes);
      const pull = {
        ...given,
        commit: hub.push(given.isFork ? `refs/pull/${given.number ?? 7}/head` : (given.branch ?? 'topic')),
      };
      repo.git('switch', '--quiet', 'main');
      expect(await deliver(hook, pulled(action, pull))).toMatchObject({ status: 202 });
      return pull;
    },
    /** Waits for what came of the latest event. */
    expectNote: () => expect.poll(async () => (await page()).events[0].note),
  };
}
