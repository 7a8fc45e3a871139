import { networkInterfaces } from 'node:os';
import { addressOfHop, isLoopback } from '../../http/address.ts';
import type { Listeners } from '../../site/host-chooser.ts';
import type { Settings } from '../settings.ts';

function isOnThisMachine(address: string): boolean {
  try {
    return Object.values(networkInterfaces()).some((list) => list?.some((each) => each.address === address));
  } catch {
    // A sandbox may forbid the question. This answer keeps a virtual host to its own address.
    return true;
  }
}

/** What the choice of a virtual host must know of `--listen` and `--tls-listen`. */
export function listenersOf({ listen, tlsListen }: Pick<Settings, 'listen' | 'tlsListen'>): Listeners {
  const addresses = [...listen, ...tlsListen].map(({ host }) => addressOfHop(host));
  const listensOnAll = addresses.includes('0.0.0.0') || addresses.includes('::');
  return {
    plainPorts: listen.map(({ port }) => port),
    securePorts: tlsListen.map(({ port }) => port),
    acceptsOn: (address) =>
      addresses.includes(address) || (listensOnAll && (isLoopback(address) || isOnThisMachine(address))),
  };
}
