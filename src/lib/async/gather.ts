/**
 * Collects the answers of several servers to one question, in their order. Once one answer is useful, the others get
 * only `graceMs` more, so that a silent server cannot hold up the rest. A late answer is undefined. No attempt may
 * reject.
 */
export function gatherAnswers<T>(
  attempts: readonly Promise<T>[],
  isUseful: (answer: T) => boolean,
  graceMs: number,
): Promise<(T | undefined)[]> {
  const answers: (T | undefined)[] = attempts.map(() => undefined);
  let grace: NodeJS.Timeout | undefined;
  return new Promise((resolve) => {
    const finish = (): void => {
      clearTimeout(grace);
      resolve([...answers]);
    };
    const recorded = attempts.map(async (attempt, index) => {
      const answer = await attempt;
      answers[index] = answer;
      if (isUseful(answer)) grace ??= setTimeout(finish, graceMs);
    });
    void Promise.all(recorded).then(finish);
  });
}
