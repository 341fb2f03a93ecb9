import { Code, KilnError, quote } from '../../lib/errors.ts';
import type { PlatformProperty } from '../../protocol/platform.ts';

/**
 * Maps an action's platform properties to those that a worker must offer. Throws FAILED_PRECONDITION if the server's
 * configured property set does not allow them.
 */
export type PropertyRules = (platform: readonly PlatformProperty[]) => readonly PlatformProperty[];

/** Allows any key, and requires a worker to offer every property. */
export const OPEN_PROPERTY_RULES: PropertyRules = (platform) => platform;

export interface DynamicPropertyKeys {
  /** Keys that a worker must offer with the same value. */
  readonly match: readonly string[];
  /** Keys that are allowed, but ignored when matching workers. */
  readonly wildcard: readonly string[];
  /** Keys that an action may give only one value. */
  readonly unique: readonly string[];
}

/** Creates rules that reject any key that is not listed, as BuildGrid does by default. */
export function createDynamicRules(keys: DynamicPropertyKeys): PropertyRules {
  const match = ['OSFamily', 'ISA', ...keys.match];
  const unique = ['OSFamily', ...keys.unique];
  return (platform) => {
    for (const [name, value] of platform) {
      if (!match.includes(name) && !keys.wildcard.includes(name)) {
        const allowed = [...match, ...keys.wildcard].join(', ');
        throw platformError(`${quote(name)} is not one of this server's properties: ${allowed}`);
      }
      if (unique.includes(name) && platform.some(([other, otherValue]) => other === name && otherValue !== value)) {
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

/**
 * Creates rules from a fixed list of labelled platforms. An action gets the first label that includes all of its
 * properties, and then needs a worker that offers all of that label's properties. Keys in `wildcard` are ignored.
 */
export function createStaticRules(labels: readonly PropertyLabel[], wildcard: readonly string[]): PropertyRules {
  return (platform) => {
    const wanted = platform.filter(([name]) => !wildcard.includes(name));
    const found = labels.find(({ properties }) =>
      wanted.every(([name, value]) => properties.some((offered) => offered[0] === name && offered[1] === value)),
    );
    if (!found) {
      throw platformError(`it fits none of this server's labels: ${labels.map(({ label }) => label).join(', ')}`);
    }
    return found.properties;
  };
}

function platformError(problem: string): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, `action.platform: ${problem}`);
}
