// Makes build/dispatchd, a Node single executable application, and the licences that must go with it.
import { execFileSync } from 'node:child_process';
import { chmodSync, copyFileSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { UPLOT_FILES } from '../src/observe/status-page/uplot.ts';
import { BUILD, nodeRuntime } from './node-runtime.ts';

const SEA_FUSE = 'NODE_SEA_FUSE_fce680ab2cc467b6e072b8b5df1996b2';

const { executable: node, licence: nodeLicence } = nodeRuntime();
const work = join(BUILD, 'sea');
const binary = join(BUILD, 'dispatchd');
const [bundle, blob] = [join(work, 'dispatchd.cjs'), join(work, 'dispatchd.blob')];
mkdirSync(work, { recursive: true });

function write(name: string, value: unknown): string {
  writeFileSync(join(work, name), JSON.stringify(value));
  return join(work, name);
}

function licenceOf(folder: string): string {
  const file = readdirSync(folder).find((name) => /^licen[cs]e/i.test(name));
  const { name, license } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  return `==== ${name} (${license})\n\n${file ? readFileSync(join(folder, file), 'utf8') : ''}`;
}

const { metafile } = await build({
  entryPoints: ['src/cli/binary.ts'],
  outfile: bundle,
  bundle: true,
  metafile: true,
  platform: 'node',
  target: 'node24',
  // A single executable runs CommonJS only, which has no import.meta.
  format: 'cjs',
  define: { 'import.meta.url': 'importMetaUrl', 'import.meta.resolve': 'undefined' },
  banner: { js: "'use strict'; const importMetaUrl = require('node:url').pathToFileURL(process.execPath).href;" },
  logLevel: 'warning',
});

const confNames = readdirSync('conf', { recursive: true, encoding: 'utf8' }).filter((name) =>
  /\.(?:any|yaml)$/.test(name),
);
const conf = write(
  'conf.json',
  Object.fromEntries(confNames.map((name) => [name, readFileSync(join('conf', name), 'utf8')])),
);
const assets = {
  'conf.json': conf,
  'package.json': 'package.json',
  ...Object.fromEntries(Object.values(UPLOT_FILES).map((name) => [name, `node_modules/${name}`])),
};
// A relative name, since it is kept in the binary and shows in stack traces.
const config = write('sea.json', {
  main: 'build/sea/dispatchd.cjs',
  output: blob,
  assets,
  disableExperimentalSEAWarning: true,
});
execFileSync(node, ['--experimental-sea-config', config]);

rmSync(binary, { force: true });
copyFileSync(node, binary);
chmodSync(binary, 0o755);
const isMac = process.platform === 'darwin';
if (isMac) execFileSync('codesign', ['--remove-signature', binary]);
const segment = isMac ? ['--macho-segment-name', 'NODE_SEA'] : [];
execFileSync(
  process.execPath,
  ['node_modules/postject/dist/cli.js', binary, 'NODE_SEA_BLOB', blob, '--sentinel-fuse', SEA_FUSE, ...segment],
  { stdio: 'pipe' },
);
if (isMac) execFileSync('codesign', ['--sign', '-', binary]);

const packages = new Set(
  Object.keys(metafile.inputs).flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []),
);
writeFileSync(
  `${binary}.licences.txt`,
  [
    licenceOf('.'),
    `==== Node.js (MIT)\n\n${readFileSync(nodeLicence, 'utf8')}`,
    ...[...packages, 'node_modules/uplot'].sort().map(licenceOf),
  ].join('\n'),
);
console.log('build/dispatchd');
