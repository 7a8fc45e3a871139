import { readFileSync } from 'node:fs';
import { getAsset, isSea } from 'node:sea';

/** The package's version, as it is on disk now. The standalone binary carries it inside itself. */
export function readVersion(): string {
  const text = isSea()
    ? getAsset('package.json', 'utf8')
    : readFileSync(new URL('../../package.json', import.meta.url), 'utf8');
  return JSON.parse(text).version;
}
