import { scalarType } from '../../../lib/yaml/scalars.ts';
import { parseInstanceName } from '../../../protocol/resource-name.ts';

/** An instance with this name serves every instance name that no other instance has. */
export const ANY_INSTANCE = '*';

export const instanceNameType = scalarType("an instance's name", (name) => parseInstanceName(name, 'name'));
