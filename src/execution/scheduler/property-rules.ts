import { Code, KilnError, quote } from '../../lib/errors.ts';
import {
  isOffered,
  normalizeProperty,
  normalizePropertyName,
  selectsWorkers,
} from '../../protocol/known-properties.ts';
import type { PlatformProperty } from '../../protocol/platform.ts';

export interface WantedProperties {
  /** The properties that a worker must offer. */
  readonly required: readonly PlatformProperty[];
  /** The properties that a worker must offer only if the fleet uses them: see store/routing.ts. */
  readonly optional?: readonly PlatformProperty[];
}

/**
 * Maps an action's platform properties to those that a worker must offer. Throws FAILED_PRECONDITION if the server's
 * configured property set does not allow them.
 */
export type PropertyRules = (platform: readonly PlatformProperty[]) => WantedProperties;

/** Allows any key, and requires a worker to offer every property that selects workers. */
export const OPEN_PROPERTY_RULES: PropertyRules = (platform) => ({
  required: platform.filter(selectsWorkers),
  optional: platform.filter((property) => property[1] !== '' && !selectsWorkers(property)),
});

export interface DynamicPropertyKeys {
  /** Keys that a worker must offer with the same value. */
  readonly match: readonly string[];
  /** Keys that are allowed, but ignored when matching workers. */
  readonly wildcard: readonly string[];
  /** Keys that an action may give only one value. */
  readonly unique: readonly string[];
}

/**
 * Creates rules that reject any key that is not listed, as BuildGrid does by default, unless the property asks nothing
 * of a worker. A key that is listed exactly as the action spells it is treated as listed, whatever else Kiln knows of it.
 */
export function createDynamicRules(keys: DynamicPropertyKeys): PropertyRules {
  const match = ['OSFamily', 'ISA', ...keys.match];
  const unique = ['OSFamily', ...keys.unique];
  const isMatched = (property: PlatformProperty): boolean => {
    const [name] = property;
    if (keys.match.includes(name)) return true;
    if (!selectsWorkers(property)) return false;
    if (match.includes(name)) return true;
    if (includesKey(keys.wildcard, name)) return false;
    if (includesKey(match, name)) return true;
    if (isDefault(property)) return false;
    throw platformError(
      `${quote(name)} is not one of this server's properties: ${[...match, ...keys.wildcard].join(', ')}; ` +
        `add it to the config's property set, or start the server with --ignore-property ${quote(name)}`,
    );
  };
  return (platform) => {
    const normalized = platform.map(normalizeProperty);
    for (const [name, value] of normalized) {
      if (includesKey(unique, name) && normalized.some((other) => other[0] === name && other[1] !== value)) {
        throw platformError(`${quote(name)} may have only one value`);
      }
    }
    return { required: platform.filter(isMatched) };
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
  const labelKeys = labels.flatMap(({ properties }) => properties.map(([name]) => name));
  const isWanted = (property: PlatformProperty): boolean => {
    const [name] = property;
    if (wildcard.includes(name)) return false;
    return labelKeys.includes(name) || (selectsWorkers(property) && !includesKey(wildcard, name));
  };
  return (platform) => {
    const wanted = platform.filter(isWanted).map(normalizeProperty);
    const found = labels.find(({ properties }) => {
      const offered = properties.map(normalizeProperty);
      const listValues = (name: string): string[] => offered.flatMap(([key, value]) => (key === name ? value : []));
      return wanted.every((property) => isOffered(property, listValues(property[0])));
    });
    if (!found) {
      throw platformError(`it fits none of this server's labels: ${labels.map(({ label }) => label).join(', ')}`);
    }
    return { required: found.properties };
  };
}

/** Whether `keys` has a property's name in any of its spellings. */
function includesKey(keys: readonly string[], name: string): boolean {
  return keys.map(normalizePropertyName).includes(normalizePropertyName(name));
}

/** Whether a worker has the property without offering it, as it has `Pool=default`. */
function isDefault(property: PlatformProperty): boolean {
  return isOffered(normalizeProperty(property), []);
}

function platformError(problem: string): KilnError {
  return new KilnError(Code.FAILED_PRECONDITION, `action.platform: ${problem}`);
}
