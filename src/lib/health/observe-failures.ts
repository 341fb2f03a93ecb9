/** Returns a view of `target` that calls `onFailure` whenever one of its methods returns a promise that rejects. */
export function observeFailures<T extends object>(target: T, onFailure: (error: unknown) => void): T {
  return new Proxy(target, {
    get(_, key) {
      const member: unknown = Reflect.get(target, key);
      if (typeof member !== 'function') return member;
      return (...args: unknown[]): unknown => {
        const result: unknown = member.apply(target, args);
        if (result instanceof Promise) result.catch(onFailure);
        return result;
      };
    },
  });
}
