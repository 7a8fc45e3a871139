// Chooses the farm for a request by `/virtualhosts`.

import { memoize, memoizePerObject } from '../base/memo.ts';
import type { DispatcherConfig, FarmConfig, VirtualHost } from '../config/any/model.ts';
import type { Request } from '../http/message.ts';

export type FarmChoice =
  | { readonly by: 'path' | 'entry' | 'host'; readonly farm: FarmConfig; readonly entry: VirtualHost }
  | { readonly by: 'fallback'; readonly farm: FarmConfig };

type Asked = Pick<Request, 'host' | 'scheme' | 'url'>;

/** Among more farms than this, those that list a host are remembered. */
const FEW_FARMS = 8;
const MAX_KEPT_NAMES = 4096;

const farmsByHostOf = memoizePerObject(({ farms }: DispatcherConfig) =>
  memoize(MAX_KEPT_NAMES, (name) => farms.filter((farm) => farm.virtualHosts.some(({ host }) => host.matches(name)))),
);

function matchesAllParts(entry: VirtualHost, { host, scheme, url }: Asked): boolean {
  if (entry.scheme !== undefined && entry.scheme !== scheme) return false;
  if (entry.port && !entry.port.matches(`${host.port ?? (scheme === 'https' ? 443 : 80)}`)) return false;
  return entry.path?.matches(url.decodedPath) ?? true;
}

/** Farms are tried bottom-up and their entries top-down, for the best of three kinds of match. */
export function chooseFarm(config: DispatcherConfig, asked: Asked): FarmChoice {
  let byEntry: FarmChoice | undefined;
  let byHost: FarmChoice | undefined;
  const farms = config.farms.length > FEW_FARMS ? farmsByHostOf(config)(asked.host.name) : config.farms;
  for (let index = farms.length - 1; index >= 0; index--) {
    const farm = farms[index] ?? config.fallback;
    for (const entry of farm.virtualHosts) {
      if (!entry.host.matches(asked.host.name)) continue;
      if (!matchesAllParts(entry, asked)) byHost ??= { by: 'host', farm, entry };
      else if (entry.path) return { by: 'path', farm, entry };
      else byEntry ??= { by: 'entry', farm, entry };
    }
  }
  return byEntry ?? byHost ?? { by: 'fallback', farm: config.fallback };
}
