# What every kind of damage has. docs/channel.md describes the kinds.
cipher: aes-cbc-essiv:sha256
sector_size: 512
region: scan  # or file
