project('gst-plugin-ratecontrol', license: 'MIT', meson_version: '>= 0.60', default_options: ['buildtype=release'])

# Cargo finds these itself. Asking first names a missing one before the long build.
foreach library : ['', '-app', '-video', '-rtp']
  dependency('gstreamer' + library + '-1.0', version: '>= 1.22', method: 'pkg-config')
endforeach

plugins_dir = get_option('plugins_dir')
if plugins_dir == ''
  # GStreamer looks only in its own prefix, so that is where the plugin goes unless one was chosen.
  if get_option('prefix') == '/usr/local'
    plugins_dir = dependency('gstreamer-1.0').get_variable(pkgconfig: 'pluginsdir')
  else
    plugins_dir = get_option('libdir') / 'gstreamer-1.0'
  endif
endif

cargo = find_program('cargo')
products = custom_target(
  'ratecontrol',
  output: ['libgstratecontrol.' + (host_machine.system() == 'darwin' ? 'dylib' : 'so'), 'ratelab'],
  command: [find_program('scripts/cargo-build.sh'), cargo, files('Cargo.toml'), '@OUTPUT@'],
  build_always_stale: true,
  console: true,
  install: true,
  install_dir: [plugins_dir, get_option('bindir')],
)

test('plugin', find_program('tests/smoke.sh'), args: [products[0], products[1]], suite: 'quick', timeout: 120)
test(
  'cargo',
  cargo,
  args: ['test', '--locked', '--workspace', '--all-features', '--manifest-path', files('Cargo.toml')],
  env: {'CARGO_TARGET_DIR': meson.current_build_dir() / 'target'},
  is_parallel: false,
  timeout: 0,
)
