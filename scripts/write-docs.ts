import { writeFileSync } from 'node:fs';
import { commandReference } from './command-reference.ts';
import { propertyReference } from './property-reference.ts';

writeFileSync(new URL('../docs/properties.md', import.meta.url), propertyReference());
writeFileSync(new URL('../docs/reference.md', import.meta.url), await commandReference());
