/*
 * Works out why each action missed from the simulation's own record of who changed what. It sees no digest, tree or log.
 *
 * An action that was stored before missed because it was evicted. Otherwise its causes are the factors that separate it
 * from the closest earlier version. Where an input is the new output of another miss, it has that miss's causes instead,
 * and they do not count towards the distance. Of equally close versions, the workspace's own latest is the true one.
 */

const listDifferences = (a, b) =>
  [...new Set([...a.keys(), ...b.keys()])].filter((name) => a.get(name) !== b.get(name));
export const formatCauses = (causes) => [...new Set(causes)].sort().join(', ');

export class Truth {
  /** Every version of each rule that a build has requested, with whether it was stored and who had it last when. */
  #versions = new Map();
  #builds = 0;

  /**
   * Grades the answers for a build's misses, which must be in the order of their rules. An answer is `exact` if it is the
   * true one, and `larger` if it is instead all that has changed since the workspace's own latest version.
   */
  grade(user, answers) {
    const passedOn = new Map();
    return answers.map((answer) => {
      const { action, causes } = answer;
      const versions = [...(this.#versions.get(action.rule)?.values() ?? [])];
      if (versions.some(({ action: { id }, isStored }) => id === action.id && isStored)) {
        return { ...answer, expected: 'evicted', grade: causes === 'evicted' ? 'exact' : 'wrong' };
      }
      const candidates = versions
        .filter(({ action: { id }, isStored, lastHad }) => id !== action.id && (isStored || lastHad.has(user)))
        .map(({ action: earlier, lastHad }) => ({
          ...compare(action, earlier, passedOn),
          lastHad: lastHad.get(user) ?? 0,
        }));
      const closest = selectLargest(
        selectLargest(candidates, ({ distance }) => -distance),
        ({ lastHad }) => lastHad,
      );
      // Versions that the workspace never had may tie, and any of them is then right.
      const { causes: expected = 'new', contents } = closest.find((each) => each.causes === causes) ?? closest[0] ?? {};
      if (contents !== action.contents) passedOn.set(action, expected.split(', '));
      const [latest] = selectLargest(candidates, ({ lastHad }) => lastHad);
      const isLarger = latest?.lastHad > 0 && latest.causes === causes;
      return { ...answer, expected, grade: causes === expected ? 'exact' : isLarger ? 'larger' : 'wrong' };
    });
  }

  record(user, requested) {
    this.#builds++;
    for (const action of requested) {
      if (!this.#versions.has(action.rule)) this.#versions.set(action.rule, new Map());
      const versions = this.#versions.get(action.rule);
      const version = versions.get(action.id) ?? { action, isStored: false, lastHad: new Map() };
      version.isStored ||= !user.isReadOnly;
      version.lastHad.set(user, this.#builds);
      versions.set(action.id, version);
    }
  }
}

function compare(action, earlier, passedOn) {
  const own = new Set(listDifferences(action.factors, earlier.factors));
  const inherited = new Set();
  for (const [index, used] of action.used.entries()) {
    const before = earlier.used[index];
    if (used.contents === before.contents) continue;
    const upstream = passedOn.get(used);
    for (const cause of upstream ?? listDifferences(used.effects, before.effects))
      (upstream ? inherited : own).add(cause);
  }
  return {
    contents: earlier.contents,
    causes: formatCauses([...own, ...inherited]),
    distance: [...own].filter((cause) => !inherited.has(cause)).length,
  };
}

function selectLargest(items, measure) {
  const largest = Math.max(...items.map(measure));
  return items.filter((item) => measure(item) === largest);
}
