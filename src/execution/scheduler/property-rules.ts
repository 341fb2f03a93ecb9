import { Code, KilnError, quote } from '../../lib/errors.ts';
import type { PlatformProperty } from '../../protocol/platform.ts';

/** Turns an action's platform into what a worker must offer, or refuses it. */
export type PropertyRules = (platform: readonly PlatformProperty[]) => readonly PlatformProperty[];

/** Any key is allowed, and every one is matched. */
export const OPEN_PROPERTY_RULES: PropertyRules = (platform) => platform;

export interface DynamicPropertyKeys {
  readonly match: readonly string[];
  /** Allowed, and not matched. */
  readonly wildcard: readonly string[];
  /** May have only one value. */
  readonly unique: readonly string[];
}

/** BuildGrid's default: a key that is not listed is refused. */
export function createDynamicRules(keys: DynamicPropertyKeys): PropertyRules {
  const match = ['OSFamily', 'ISA', ...keys.match];
  const unique = ['OSFamily', ...keys.unique];
  return (platform) => {
    for (const [name, value] of platform) {
      if (!match.includes(name) && !keys.wildcard.includes(name)) {
        throw platformError(
          `${quote(name)} is not one of this server's properties ${[...match, ...keys.wildcard].join(', ')}`,
        );
      }
      if (unique.includes(name) && platform.some(([other, second]) => other === name && second !== value)) {
        throw platformError(`${quote(name)} may have only one value`);
      }
    }
    return platform.filter(([name]) => match.includes(name));
  };
}

export interface PropertyLabel {
  readonly label: string;
  readonly properties: readonly PlatformProperty[];
}

/** An action takes the first label that has all of its properties, and needs a worker with all of that label's. */
export function createStaticRules(labels: readonly PropertyLabel[], wildcard: readonly string[]): PropertyRules {
  return (platform) => {
    const wanted = platform.filter(([name]) => !wildcard.includes(name));
    const found = labels.find(({ properties }) =>
      wanted.every(([name, value]) => properties.some((offered) => offered[0] === name && offered[1] === value)),
    );
    if (!found)
      throw platformError(`it fits none of this server's labels ${labels.map(({ label }) => label).join(', ')}`);
    return found.properties;
  };
}

function platformError(problem: string): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, `action.platform: ${problem}`);
}
