import { join } from 'node:path';
import { load } from '../../src/load/load.ts';
import { folderWith } from './files.ts';
import { startRender } from './http.ts';
import { scene } from './scene.ts';

/** The least that a cloud project has to bring: its host supplies all else. */
export const BARE_PROJECT = {
  'conf.d/enabled_vhosts/site.vhost': 'Include conf.d/available_vhosts/default.vhost',
  'conf.d/rewrites/rewrite.rules': 'Include conf.d/rewrites/default_rewrite.rules',
  'conf.dispatcher.d/enabled_farms/site.farm': '$include "../available_farms/default.farm"',
  ...Object.fromEntries(
    ['virtualhosts/virtualhosts', 'clientheaders/clientheaders', 'filters/filters', 'cache/rules'].map((name) => [
      `conf.dispatcher.d/${name}.any`,
      `$include "default_${name.split('/')[1]}.any"`,
    ]),
  ),
};

const optionsFor = (folder: string, port: number) => ({
  renders: [{ hostname: '127.0.0.1', address: '127.0.0.1', port }],
  cacheRoot: join(folder, 'cache-root'),
});

export async function cloudProject(files = {}, { script = undefined, render: given = undefined, ...options } = {}) {
  const render = given ?? (await startRender(script));
  const folder = options.folder ?? folderWith({ ...BARE_PROJECT, ...files });
  return scene({
    ...options,
    folder,
    entry: '.',
    renders: [render],
    load: { ...optionsFor(folder, render.port), ...options.load },
  });
}

export function loadProject(files = {}, options = {}) {
  const folder = folderWith({ ...BARE_PROJECT, ...files });
  return { ...load(folder, { environment: {}, ...optionsFor(folder, 4503), ...options }), folder };
}
