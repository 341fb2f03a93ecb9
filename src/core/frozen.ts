/* A message that many calls share is frozen, and then what is worked out from it need be worked out only once. */

/** Freezes all of `value` but its bytes, which cannot be. */
export function freeze<T>(value: T): T {
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value) || Object.isFrozen(value)) return value;
  for (const part of Object.values(value)) freeze(part);
  return Object.freeze(value);
}

/** `derive`, with its answers for frozen inputs kept as long as those live. Nobody may change an answer. */
export function onceIfFrozen<Input extends object, Answer>(derive: (input: Input) => Answer): (input: Input) => Answer {
  const answers = new WeakMap<Input, Answer>();
  return (input) => {
    if (!Object.isFrozen(input)) return derive(input);
    if (!answers.has(input)) answers.set(input, derive(input));
    return answers.get(input) as Answer;
  };
}
