import { parseInstanceName } from '../../core/resource-name.ts';
import { scalar } from '../../yaml/scalars.ts';

/** As an instance's name: every name that no other instance has. */
export const ANY_INSTANCE = '*';

export const instanceName = scalar("an instance's name", (name) => parseInstanceName(name, 'name'));
